//! The user's own check: a shell command, run on a private image of each state.
//!
//! The image's path and the mark reach the shell as variables, so they are never read as syntax.
//! The command gets a process group, which is killed when it ends or its time is up.

use std::io::{PipeReader, Read};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::Mutex;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use rustix::event::{PollFd, PollFlags, poll};
use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, kill_process_group, waitid};
use tempfile::TempDir;

use super::Failure;
use crate::crash::hash;
use crate::crash::image::PrivateImage;
use crate::crash::states::{Disk, Mark, Moments, Timeline};
use crate::crash::workload::is_trace_mark;
use crate::{child, interrupt, scratch};

const PLACEHOLDERS: [(&str, &str); 2] = [("{}", "FAULTBLK_IMAGE"), ("{mark}", "FAULTBLK_MARK")];
/// This much of the end of a check's output is kept.
const KEPT_OUTPUT: usize = 4096;
/// The most characters of its last line that name a cause.
const CAUSE_LENGTH: usize = 100;
/// The longest wait between looks at whether the check has ended or we were interrupted.
const TICK: Duration = Duration::from_millis(20);

pub(crate) struct External {
    script: String,
    timeout: Duration,
    /// One for each thread.
    images: Vec<Mutex<PrivateImage>>,
    _folder: TempDir,
}

fn user_marks(timeline: &Timeline) -> impl DoubleEndedIterator<Item = &Mark> {
    timeline
        .marks
        .iter()
        .filter(|mark| !is_trace_mark(&mark.text))
}

impl External {
    pub(crate) fn new(command: &str, timeout: Duration) -> Result<Self> {
        let folder = scratch::files()?;
        let path = std::path::absolute(folder.path())?;
        let image =
            |thread: usize| PrivateImage::new(&path.join(thread.to_string())).map(Mutex::new);
        let images = (0..rayon::current_num_threads())
            .map(image)
            .collect::<Result<_>>()?;
        Ok(Self {
            script: substitute(command),
            timeout,
            images,
            _folder: folder,
        })
    }

    pub(crate) fn moments(timeline: &Timeline) -> Moments {
        Moments(
            user_marks(timeline)
                .map(|mark| (mark.entry, hash::of(&mark.text)))
                .collect(),
        )
    }

    pub(super) fn run(&self, disk: &Disk) -> Result<Option<Failure>> {
        let mut image = self.images[rayon::current_thread_index().unwrap_or(0)]
            .lock()
            .expect("no check panics");
        let path = image.show(disk)?;
        let mark = user_marks(&disk.timeline).rfind(|mark| mark.entry < disk.state.point);
        let (status, output) = self.spawn(path, mark.map_or("", |mark| &mark.text))?;

        // Each thread has its own path, which must not tell two failures apart.
        let folder = path.parent().unwrap_or(path).join("");
        let output = String::from_utf8_lossy(&output).replace(&*folder.to_string_lossy(), "");
        let output = output.trim();
        let cause = match status.map(|status| (status.code(), status.signal())) {
            None => format!("the check did not end within {:?}", self.timeout),
            Some((Some(0), _)) => return Ok(None),
            Some((Some(126 | 127), _)) => bail!("the shell cannot run the check: {output}"),
            Some((Some(code), _)) => format!("the check exits with {code}{}", last_words(output)),
            Some((None, signal)) => format!("the check dies of signal {}", signal.unwrap_or(0)),
        };
        Ok(Some(Failure::new(cause, output)))
    }

    /// Gives the command's status, unless it ran out of time, and the end of what it printed.
    fn spawn(&self, image: &Path, mark: &str) -> Result<(Option<ExitStatus>, Vec<u8>)> {
        let (pipe, writer) = std::io::pipe()?;
        let mut command = Command::new("/bin/sh");
        command.args(["-c", &self.script]).process_group(0);
        command
            .env(PLACEHOLDERS[0].1, image)
            .env(PLACEHOLDERS[1].1, mark.replace('\0', ""));
        command
            .stdin(Stdio::null())
            .stdout(writer.try_clone()?)
            .stderr(writer);
        let mut shell = child::tie(&mut command)
            .spawn()
            .context("cannot start /bin/sh")?;
        drop(command);

        let mut output = Output {
            pipe: Some(pipe),
            tail: Vec::new(),
        };
        let ended = self.watch(&shell, &mut output);
        // The shell is not yet reaped, so the group's number is still ours.
        let _ = kill_process_group(Pid::from_child(&shell), Signal::KILL);
        let _ = shell.kill();
        let status = shell.wait()?;
        Ok((ended?.then_some(status), output.tail))
    }

    /// Collects output until the shell ends, or returns false once its time is up.
    fn watch(&self, shell: &Child, output: &mut Output) -> Result<bool> {
        let options = WaitIdOptions::EXITED | WaitIdOptions::NOHANG | WaitIdOptions::NOWAIT;
        let start = Instant::now();
        while waitid(WaitId::Pid(Pid::from_child(shell)), options)?.is_none() {
            interrupt::check()?;
            if start.elapsed() > self.timeout {
                return Ok(false);
            }
            if output.pipe.is_some() {
                output.collect(TICK)?;
            } else {
                std::thread::sleep(TICK.min(start.elapsed() / 16));
            }
        }
        output.collect(Duration::ZERO)?;
        Ok(true)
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

/// The last line of `output`, with every number as `N`.
fn last_words(output: &str) -> String {
    let Some(line) = output.lines().last() else {
        return String::new();
    };
    let mut characters: Vec<char> = line.trim().chars().collect();
    characters.dedup_by(|next, last| next.is_ascii_digit() && last.is_ascii_digit());
    let general = characters
        .into_iter()
        .map(|c| if c.is_ascii_digit() { 'N' } else { c });
    ": ".chars().chain(general.take(CAUSE_LENGTH)).collect()
}

/// Replaces each placeholder with its variable, as one word whatever quotes it stands in.
fn substitute(command: &str) -> String {
    let mut script = String::new();
    // The quotes and parentheses that are open.
    let mut open = Vec::new();
    let mut rest = command;
    while let Some(next) = rest.chars().next() {
        let placeholder = PLACEHOLDERS
            .iter()
            .find(|(spelling, _)| rest.starts_with(spelling));
        if let Some((spelling, variable)) = placeholder.filter(|_| !script.ends_with('$')) {
            script += &match open.last() {
                Some('"') => format!("${{{variable}}}"),
                Some('\'') => format!("'\"${variable}\"'"),
                _ => format!("\"${variable}\""),
            };
            rest = &rest[spelling.len()..];
            continue;
        }
        let mut length = next.len_utf8();
        match (open.last(), next) {
            (Some('\''), '\'') | (Some('"'), '"') | (Some('('), ')') => drop(open.pop()),
            (Some('\''), _) => {}
            (_, '\\') => length += rest[1..].chars().next().map_or(0, char::len_utf8),
            (Some('"'), '(') if script.ends_with('$') => open.push(next),
            (Some('"'), _) => {}
            (_, '\'' | '"' | '(') => open.push(next),
            _ => {}
        }
        script += &rest[..length];
        rest = &rest[length..];
    }
    script
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_placeholder_is_one_word_in_any_quotes() {
        let text = "a  b'\"$(exit 9)*;";
        for word in [
            "{}",
            "'{}'",
            "\"{}\"",
            "{mark}",
            "\"$(printf %s {})\"",
            "\"$(printf %s '{mark}')\"",
        ] {
            let mut shell = Command::new("/bin/sh");
            shell.args([
                "-c",
                &substitute(&format!("mark=\\'; printf '<%s>' {word} ${{mark}}")),
            ]);
            let output = shell
                .envs(PLACEHOLDERS.map(|(_, name)| (name, text)))
                .output()
                .unwrap();
            assert_eq!(
                String::from_utf8(output.stdout).unwrap(),
                format!("<{text}><'>"),
                "{word}"
            );
        }
    }
}
