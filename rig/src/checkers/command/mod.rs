//! The user's own check: a shell command, run on a private image of each state.
//!
//! The image's path and the mark reach the shell as variables, so they are never read as syntax.
//! The command gets a process group, which is killed when it ends or its time is up.

mod image;

use std::io::{PipeReader, Read};
use std::os::unix::process::ExitStatusExt;
use std::path::Path;
use std::process::{Command, ExitStatus, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Context as _, Result, bail};
use faultblk_crash::{
    Checker, Crash, Expectations, Failure, Mark, Outcome, Scope, Settings, Timeline, hash,
};
use faultblk_units::parse_duration;
use faultblk_vm::process::Group;
use rustix::event::{PollFd, PollFlags, poll};
use serde::ser::{Serialize, SerializeMap, Serializer};

pub(crate) use image::PrivateImage;

use super::{Context, Selected};
use crate::workloads::trace::{is_trace_mark, mark_text};
use crate::{interrupt, placeholders};

/// The variables that stand for `{}` and `{mark}`.
const IMAGE: &str = "FAULTBLK_IMAGE";
const MARK: &str = "FAULTBLK_MARK";
/// A command is far slower than the built-in check.
const DEFAULT_STATES: u64 = 2_000;
/// This much of the end of a check's output is kept.
const KEPT_OUTPUT: usize = 4096;
/// The most characters of its last line that name a cause.
const CAUSE_LENGTH: usize = 100;
/// The longest wait between looks at whether the check has ended or we were interrupted.
const TICK: Duration = Duration::from_millis(20);

#[derive(clap::Args)]
#[group(id = "command")]
pub(crate) struct Args {
    /// A shell command that exits with 0 if the image {} is sound; {mark} is the last mark
    #[arg(long, value_name = "COMMAND", value_parser = not_blank)]
    pub(crate) check: Option<String>,
    /// How long one run of --check may take
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = parse_duration, requires = "check")]
    pub(crate) timeout: Duration,
}

fn not_blank(command: &str) -> Result<String, &'static str> {
    match command.trim() {
        "" => Err("an empty command would pass every state"),
        _ => Ok(command.into()),
    }
}

impl Serialize for Args {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let seconds = self.check.as_ref().map(|_| self.timeout.as_secs_f64());
        let mut settings = serializer.serialize_map(None)?;
        settings.serialize_entry("check", &self.check)?;
        settings.serialize_entry("timeout_seconds", &seconds)?;
        settings.end()
    }
}

pub(super) fn select(args: &super::Args, _: &Context) -> Result<Option<Selected<CommandChecker>>> {
    let Args { check, timeout } = &args.command;
    Ok(check.as_ref().map(|command| Selected {
        checker: CommandChecker::new(command, *timeout),
        max_states: DEFAULT_STATES,
        recovery_crashes: Settings::default().recovery_crashes,
    }))
}

pub(crate) struct CommandChecker {
    script: String,
    timeout: Duration,
    /// Whether any run of it may have opened its image.
    opened: AtomicBool,
}

fn user_marks(marks: &[Mark]) -> impl DoubleEndedIterator<Item = &Mark> {
    marks.iter().filter(|mark| !is_trace_mark(&mark.text))
}

impl Checker for CommandChecker {
    type Session = PrivateImage;

    fn scope(&self) -> Scope {
        let scope = Scope::new("your --check command, if it recovers at all", None)
            .without("whatever your check does not look at");
        match self.opened.load(Relaxed) {
            true => scope,
            false => scope.doubt("the check never opened the image {}"),
        }
    }

    /// The command sees only the last mark, so that is all that its result depends on.
    fn prepare(&mut self, timeline: &Arc<Timeline>) -> Result<Expectations> {
        let marks = user_marks(timeline.marks());
        Ok(Expectations::new(
            marks.map(|mark| (mark.entry, hash::of(&mark.text))),
        ))
    }

    fn start(&self, _: usize) -> Result<PrivateImage> {
        PrivateImage::new()
    }

    fn check(&self, image: &mut PrivateImage, crash: &Crash<'_>) -> Result<Outcome> {
        let mark = user_marks(crash.marks())
            .next_back()
            .map_or("", |mark| &mark.text);
        let failure = self.run(image.show(crash.image())?, mark)?;
        self.opened.fetch_or(image.may_have_been_opened(), Relaxed);
        Ok(failure.map_or(Outcome::pass(), Outcome::fail))
    }

    fn label(&self, mark: &Mark) -> Option<String> {
        Some(mark_text(&mark.text).into())
    }
}

impl CommandChecker {
    pub(crate) fn new(command: &str, timeout: Duration) -> Self {
        Self {
            script: placeholders::substitute(command, &[("{}", IMAGE), ("{mark}", MARK)]),
            timeout,
            opened: AtomicBool::new(false),
        }
    }

    /// Runs the command on `image`, and says how it failed.
    pub(crate) fn run(&self, image: &Path, mark: &str) -> Result<Option<Failure>> {
        let (status, output) = self.spawn(image, mark)?;
        // Each job has its own path, which must not tell two failures apart.
        let folder = image.parent().unwrap_or(image).join("");
        let output = String::from_utf8_lossy(&output).replace(&*folder.to_string_lossy(), "");
        let output = output.trim();
        Ok(match status {
            None => {
                let cause = format!("the check did not end within {:?}", self.timeout);
                Some(Failure::new(cause).detail(output))
            }
            Some(status) if status.success() => None,
            Some(status) if matches!(status.code(), Some(126 | 127)) => {
                bail!("the shell cannot run the check: {output}")
            }
            Some(status) => Some(failure_of(status, output)),
        })
    }

    /// Gives the command's status, unless it ran out of time, and the end of what it printed.
    fn spawn(&self, image: &Path, mark: &str) -> Result<(Option<ExitStatus>, Vec<u8>)> {
        let (pipe, writer) = std::io::pipe()?;
        let mut command = Command::new("/bin/sh");
        command.args(["-c", &self.script]);
        command.env(IMAGE, image).env(MARK, mark.replace('\0', ""));
        command
            .stdin(Stdio::null())
            .stdout(writer.try_clone()?)
            .stderr(writer);
        let mut shell = Group::spawn(&mut command).context("cannot start /bin/sh")?;
        drop(command);

        let mut output = Output {
            pipe: Some(pipe),
            tail: Vec::new(),
        };
        Ok((self.watch(&mut shell, &mut output)?, output.tail))
    }

    /// Collects output until the shell ends, or returns `None` once its time is up.
    fn watch(&self, shell: &mut Group, output: &mut Output) -> Result<Option<ExitStatus>> {
        let start = Instant::now();
        while shell.try_wait()?.is_none() {
            interrupt::check()?;
            if start.elapsed() > self.timeout {
                return Ok(None);
            }
            if output.pipe.is_some() {
                output.collect(TICK)?;
            } else {
                std::thread::sleep(TICK.min(start.elapsed() / 16));
            }
        }
        output.collect(Duration::ZERO)?;
        Ok(shell.try_wait()?)
    }
}

struct Output {
    /// Until every writer has closed it.
    pipe: Option<PipeReader>,
    tail: Vec<u8>,
}

impl Output {
    /// Takes all that the pipe holds, waiting up to `patience` for it.
    fn collect(&mut self, patience: Duration) -> Result<()> {
        let Some(pipe) = &mut self.pipe else {
            return Ok(());
        };
        if poll(
            &mut [PollFd::new(pipe, PollFlags::IN)],
            Some(&patience.try_into()?),
        )
        .unwrap_or(0)
            == 0
        {
            return Ok(());
        }
        let mut buffer = [0; 64 << 10];
        match pipe.read(&mut buffer)? {
            0 => self.pipe = None,
            count => self.tail.extend_from_slice(&buffer[..count]),
        }
        self.tail
            .drain(..self.tail.len().saturating_sub(KEPT_OUTPUT));
        Ok(())
    }
}

/// The failure of a check that ended with `status`. Failures are grouped by that and the last line
/// of `output` with every number as `N`; the heading has the line as it was.
pub(crate) fn failure_of(status: ExitStatus, output: &str) -> Failure {
    let output = output.trim();
    let ending = match status.code() {
        Some(code) => format!("the check exits with {code}"),
        None => format!("the check dies of signal {}", status.signal().unwrap_or(0)),
    };
    let Some(line) = output.lines().last().filter(|_| status.code().is_some()) else {
        return Failure::new(ending).detail(output);
    };
    let mut characters: Vec<char> = line.trim().chars().collect();
    characters.dedup_by(|next, last| next.is_ascii_digit() && last.is_ascii_digit());
    let masked = characters
        .into_iter()
        .map(|c| if c.is_ascii_digit() { 'N' } else { c });
    let masked: String = masked.take(CAUSE_LENGTH).collect();
    Failure::new(format!("{ending}: {masked}"))
        .heading(format!("{ending}: {:.CAUSE_LENGTH$}", line.trim()))
        .detail(output)
}
