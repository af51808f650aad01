//! Types at the prompt of any kernel that has one on a serial console.
//!
//! Nothing is known of the guest but what it prints. It is at its prompt when its output ends with
//! one and then pauses. It has panicked when it has printed a panic message and no prompt follows.

use std::os::fd::AsRawFd;
use std::process::Stdio;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use crate::error::{Error, Result};
use crate::port::Overflow;
use crate::transcript::Transcript;
use crate::wrapper::keeper;
use crate::{Port, QemuCommand, Stop, Supervision, Vm, lock, process};

/// How prompts end, unless we are told.
const USUAL_ENDINGS: [&str; 4] = ["$ ", "# ", "> ", "% "];
/// The pause that confirms a prompt which is alone on its line and is the one expected.
const SHORT_PAUSE: Duration = Duration::from_millis(50);
/// The pause that confirms any other.
const LONG_PAUSE: Duration = Duration::from_millis(500);
/// The pause after which a prompt that other output has followed is asked for again.
const BURIED_PAUSE: Duration = Duration::from_secs(2);
/// How long after a panic message a prompt may still show that it was only a program's output.
const PANIC_WAIT: Duration = Duration::from_secs(3);
const TAIL_LINES: usize = 20;

/// How to recognise a guest's prompt.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Prompt {
    /// How it ends. With none, it is the first thing that ends in `$ `, `# `, `> ` or `% `.
    pub text: Option<String>,
    /// Copy the console to our standard output, and leave QEMU our standard error.
    pub echo: bool,
}

impl Prompt {
    /// A prompt that ends with `text`, on a console that is not shown.
    pub fn new(text: Option<&str>) -> Self {
        Self {
            text: text.map(str::to_owned),
            echo: false,
        }
    }
}

/// The lines of a script that are to be typed: all but blank ones and `#` comments.
pub fn script_lines(script: &str) -> impl Iterator<Item = &str> {
    let lines = script.lines().map(str::trim);
    lines.filter(|line| !line.is_empty() && !line.starts_with('#'))
}

/// A running guest that is typed at. Dropping it kills the machine.
///
/// Its waits fail with [`Error::Panicked`], [`Error::NoPrompt`] or [`Error::GuestEnded`], each with
/// the console's last lines, or with [`Error::NotStarted`] if QEMU refused its command.
#[derive(Debug)]
pub struct PromptGuest {
    vm: Vm,
    console: Port,
    /// Locked for the whole of a wait, so that threads take turns.
    expected: Mutex<Expected>,
    _command: QemuCommand,
}

/// What is known of the prompt.
#[derive(Debug)]
struct Expected {
    endings: Vec<String>,
    /// The whole line, as it was last seen or as it is most likely to be.
    line: String,
}

impl Expected {
    fn new(text: Option<&str>) -> Self {
        let endings = match text {
            // Whoever types `--prompt '$'` means the space after it too.
            Some(text) => vec![text.to_owned(), format!("{text} ")],
            None => USUAL_ENDINGS.map(str::to_owned).into(),
        };
        Self {
            line: endings[0].clone(),
            endings,
        }
    }

    /// How long a pause would confirm that `line` ends with the prompt.
    fn pause_after(&self, line: &str) -> Option<Duration> {
        let is_usual = line.trim_end() == self.line.trim_end();
        let ends = self.endings.iter().any(|ending| line.ends_with(ending));
        ends.then_some(if is_usual { SHORT_PAUSE } else { LONG_PAUSE })
    }

    /// Notes that `line` ended with the prompt, and returns how much of it the prompt is.
    fn learn(&mut self, line: &str, is_first: bool) -> usize {
        self.endings.retain(|ending| line.ends_with(ending));
        // Output that lacks its last line feed precedes the same prompt; a new directory changes it.
        if is_first || !line.ends_with(&self.line) && self.line.len() > self.endings[0].len() {
            line.clone_into(&mut self.line);
        }
        self.line.len().min(line.len())
    }
}

impl PromptGuest {
    /// Starts `command` with its console connected to us. The machine ends instead of rebooting.
    pub fn start(
        command: &QemuCommand,
        prompt: &Prompt,
        supervision: &Supervision,
    ) -> Result<Self> {
        let mut launch = keeper::launch(&[])?;
        let (console, theirs) = launch.port(Overflow::DropOldest, prompt.echo)?;
        let words = command.with_console(theirs.as_raw_fd())?.words;
        process::inherit(&mut launch.command, theirs.into());
        launch.command.args(words).current_dir(&command.dir);
        launch.command.stdin(Stdio::null());
        if let Some(environment) = &command.environment {
            launch.command.env_clear().envs(environment.iter().cloned());
        }
        if !prompt.echo {
            launch.command.stdout(Stdio::null());
            launch.capture_stderr()?;
        }
        command
            .devices
            .iter()
            .for_each(|device| launch.watch(device));
        Ok(Self {
            vm: launch.start(supervision)?,
            console,
            expected: Mutex::new(Expected::new(prompt.text.as_deref())),
            _command: command.clone(),
        })
    }

    /// Waits for the first prompt, and returns what was printed before it.
    pub fn wait_for_prompt(&self, limit: Duration) -> Result<String> {
        self.wait(&mut lock(&self.expected), None, limit)
    }

    /// Types `line` and Enter, and waits for the next prompt. Returns what was printed between the
    /// line's echo and that prompt, without carriage returns and escape sequences.
    pub fn type_line(&self, line: &str, limit: Duration) -> Result<String> {
        let mut expected = lock(&self.expected);
        // What has come since the last prompt is not this line's output.
        let _ = self.console.read_some(Duration::ZERO);
        // If the guest has ended or takes no keys, the wait says so.
        let _ = self.console.send(format!("{line}\r").as_bytes(), limit);
        self.wait(&mut expected, Some(line), limit)
    }

    /// The console's last lines.
    pub fn tail(&self) -> String {
        let mut tail = Transcript::default();
        tail.push(self.console.tail(TAIL_LINES).as_bytes());
        tail.text().into_owned()
    }

    /// The machine.
    pub fn vm(&self) -> &Vm {
        &self.vm
    }

    fn wait(
        &self,
        expected: &mut Expected,
        typed: Option<&str>,
        limit: Duration,
    ) -> Result<String> {
        let start = Instant::now();
        let mut transcript = Transcript::after(typed.unwrap_or_default());
        let (mut panicked_at, mut has_asked_again) = (None, false);
        loop {
            let pause = transcript
                .last_line()
                .and_then(|line| expected.pause_after(&line));
            let is_buried = !has_asked_again && transcript.has_line_starting(&expected.line);
            if transcript.has_panic() {
                panicked_at.get_or_insert_with(Instant::now);
            }
            let left = limit.saturating_sub(start.elapsed());
            let left =
                panicked_at.map_or(left, |at| left.min(PANIC_WAIT.saturating_sub(at.elapsed())));
            let patience = match pause {
                Some(pause) => pause,
                None if is_buried => left.min(BURIED_PAUSE),
                None => left,
            };
            match self.console.read_some(patience) {
                Err(Error::Timeout) if pause.is_some() => {
                    let line = transcript.last_line().unwrap_or_default();
                    let prompt = expected.learn(&line, typed.is_none());
                    let text = transcript.text();
                    return Ok(text[..text.len() - prompt].to_owned());
                }
                Err(Error::Timeout) if patience < left => {
                    has_asked_again = true;
                    let _ = self.console.send(b"\r", left);
                }
                Ok(bytes) if !left.is_zero() => transcript.push(&bytes),
                Ok(_) | Err(Error::Timeout) => return Err(self.failure(&transcript, None)),
                Err(Error::Stopped(stop)) => return Err(self.failure(&transcript, Some(stop))),
                Err(error) => return Err(error),
            }
        }
    }

    fn failure(&self, transcript: &Transcript, stop: Option<Stop>) -> Error {
        let (console, stderr) = (self.tail(), self.vm.stderr());
        match stop {
            Some(stop @ Stop::PowerCut) => Error::GuestEnded { stop, console },
            _ if transcript.has_panic() => Error::Panicked { console },
            Some(Stop::Exited(status)) if !status.success() && console.is_empty() => {
                let problem = format!("QEMU failed to start ({status})\n{stderr}");
                Error::NotStarted(problem.trim_end().to_owned())
            }
            Some(stop) => Error::GuestEnded { stop, console },
            None => Error::NoPrompt { console },
        }
    }
}
