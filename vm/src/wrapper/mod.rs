//! Runs a user's command that is QEMU or leads to it: a script, `make qemu`, `timeout 60 qemu ...`.
//!
//! ```text
//! us ── keeper ── make ── sh ── stand-in, which becomes QEMU
//!  └───────────────────────────────┘ sends its words, and gets them back rewritten
//! ```

mod forwarded;
pub(crate) mod keeper;
mod monitor;
/// Named here only so that rustfmt finds it.
#[cfg(any())]
mod preload;
mod stand_in;
mod tree;

use std::ffi::{OsStr, OsString};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::sync::Arc;
use std::time::{Duration, Instant};

use faultblk_host::shell::which;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::Pid;

use self::monitor::Monitor;
use self::stand_in::{Call, StandIns};
use self::tree::is_qemu;
use crate::command::{QemuCommand, is_query};
use crate::error::{Error, Result};
use crate::{Cancel, Stop, Supervision, Vm};

/// Programs that run their last arguments as a command. Some drop the variables that lead to the
/// stand-ins, so a QEMU among their arguments is replaced there.
const LAUNCHERS: &str =
    "sudo doas pkexec env timeout nice ionice chrt taskset numactl stdbuf nohup setsid time";
const TICK: Timespec = Timespec {
    tv_sec: 0,
    tv_nsec: 20_000_000,
};
/// A QEMU that is seen twice, this far apart, without having called is not going to.
const STRAY_AFTER: Duration = Duration::from_secs(4);

/// Does the work of a stand-in or a keeper and exits, if this process was started as one.
///
/// Both are this very program. So one that uses [`UserCommand`] or [`PromptGuest`](crate::PromptGuest)
/// must call this at the start of `main`.
pub fn run_if_helper() {
    let status = if std::env::args_os()
        .next()
        .is_some_and(|name| name == keeper::NAME)
    {
        keeper::main()
    } else if let Some(link) = stand_in::invoked_as() {
        stand_in::main(&link).map(|()| 0)
    } else {
        return;
    };
    std::process::exit(status.unwrap_or_else(|error| {
        eprintln!("faultblk: {error}");
        127
    }))
}

/// A command line that runs QEMU, directly or through any wrapper.
#[derive(Clone, Debug)]
pub struct UserCommand {
    words: Vec<OsString>,
    program: PathBuf,
    /// Which of the words is QEMU, if one is.
    qemu: Option<usize>,
}

impl UserCommand {
    /// Fails if the first word is no program.
    pub fn new(words: &[OsString]) -> Result<Self> {
        let first = words.first().map(OsString::as_os_str).unwrap_or_default();
        let program = which(first, &std::env::var_os("PATH").unwrap_or_default());
        let program = program.ok_or_else(|| {
            Error::NotInstalled(format!(
                "cannot run {}: there is no such program",
                first.display()
            ))
        })?;
        let names_qemu = |word: &OsString| {
            let is_variable = word.to_string_lossy().contains('=');
            !is_variable && Path::new(word).file_name().is_some_and(is_qemu)
        };
        let qemu = if LAUNCHERS.split(' ').any(|name| program.ends_with(name)) {
            words.iter().position(names_qemu)
        } else {
            (names_qemu(&words[0]) || is_renamed_qemu(&program)).then_some(0)
        };
        Ok(Self {
            words: words.to_vec(),
            program,
            qemu,
        })
    }

    /// Runs the command on our terminal until it has ended and its last QEMU has left.
    ///
    /// Each time that it calls QEMU, `rewrite` says what is to run instead; after `None` the call
    /// succeeds without running anything. Time spent in `rewrite` does not count towards the
    /// timeout. It is an error if the command runs no QEMU, or if its last one fails to start.
    pub fn run<E: From<Error>>(
        &self,
        supervision: &Supervision,
        mut rewrite: impl FnMut(&QemuCommand) -> Result<Option<QemuCommand>, E>,
    ) -> Result<Stop, E> {
        let (mut monitor, mut devices, mut appended) = (None, Vec::new(), Vec::new());
        if let Some(guess) = forwarded::guess(&self.program, &self.words) {
            let Some(command) = rewrite(&guess)? else {
                return Ok(Stop::Exited(Default::default()));
            };
            let added = command.words.strip_prefix(&guess.words[..]);
            appended.extend_from_slice(added.ok_or_else(|| stray(&self.words[0]))?);
            appended.extend(monitor.insert(Monitor::new(&command)?).options());
            devices = command.devices;
        }
        let mut session = self.start(supervision, &appended, false)?;
        session.vm.watch(&devices);
        session.has_called = monitor.is_some();
        session.monitor = monitor;

        let stop = loop {
            let command = match session.next()? {
                Next::Call(command) => command,
                Next::Stop(stop) => break stop,
            };
            if session.monitor.as_ref().is_some_and(Monitor::is_running) {
                let problem = "the command runs two QEMUs at once, but a disk serves only one";
                return Err(Error::Refused(problem.into()).into());
            }
            session.vm.pause_clock(true);
            let rewritten = rewrite(&command)?;
            session.vm.pause_clock(false);
            session.launch(rewritten)?;
        };
        Ok(self.check_start(&session, stop)?)
    }

    /// Runs the command up to its first call of QEMU, and returns that call, which can then be
    /// run any number of times. What the command prints until then goes to our standard error.
    ///
    /// The command is kept waiting, and is killed when the result and its clones are dropped.
    pub fn resolve(&self, cancel: &Cancel) -> Result<QemuCommand> {
        self.resolve_within(&Supervision::new(cancel.clone()))
    }

    /// Like [`resolve`](Self::resolve), with a time limit.
    pub fn resolve_within(&self, supervision: &Supervision) -> Result<QemuCommand> {
        if forwarded::guess(&self.program, &self.words).is_some() {
            return Err(stray(&self.words[0]));
        }
        let mut session = self.start(supervision, &[], true)?;
        match session.next()? {
            Next::Stop(stop) => Err(self.ran_no_qemu(stop)),
            Next::Call(mut command) => {
                session.vm.pause_clock(true);
                command.caller = Some(Arc::new(session));
                Ok(command)
            }
        }
    }

    fn start(&self, supervision: &Supervision, extra: &[OsString], quiet: bool) -> Result<Session> {
        let stand_ins = StandIns::new()?;
        let mut words = [&self.words, extra].concat();
        if let Some(index) = self.qemu {
            words.insert(index, stand_ins.by_path().into());
        }
        let mut launch = keeper::launch(&words)?;
        if self.qemu.is_none() {
            stand_ins.intercept(&mut launch.command);
        }
        if quiet {
            launch
                .command
                .stdin(Stdio::null())
                .stdout(std::io::stderr());
        }
        Ok(Session {
            vm: launch.start(supervision)?,
            stand_ins,
            monitor: None,
            waiting: None,
            has_called: false,
        })
    }

    fn check_start(&self, session: &Session, stop: Stop) -> Result<Stop> {
        let has_started = match (stop, &session.monitor) {
            (Stop::PowerCut, _) => true,
            _ if !session.has_called => return Err(self.ran_no_qemu(stop)),
            (Stop::Exited(status), _) if status.success() && self.qemu == Some(0) => true,
            (_, monitor) => monitor.as_ref().is_none_or(Monitor::has_started),
        };
        let problem = match stop {
            _ if has_started => return Ok(stop),
            Stop::Exited(status) if !status.success() => format!("QEMU failed to start ({status})"),
            Stop::Exited(_) => "QEMU failed to start".to_owned(),
            _ => "QEMU did not start in time".to_owned(),
        };
        Err(Error::NotStarted(problem))
    }

    fn ran_no_qemu(&self, stop: Stop) -> Error {
        let how = match stop {
            Stop::Exited(status) => format!("ended ({status})"),
            _ => "timed out".to_owned(),
        };
        Error::NotStarted(format!(
            "{} {how} without starting a guest in a QEMU that we could give the disk to",
            self.words[0].display()
        ))
    }
}

/// Whether `program` is QEMU itself under a name such as `kvm`. A script is never run to find out.
fn is_renamed_qemu(program: &Path) -> bool {
    let name = program.file_name().unwrap_or_default().to_string_lossy();
    let mut magic = [0; 4];
    let read = |mut file: std::fs::File| std::io::Read::read_exact(&mut file, &mut magic);
    let says_so = || {
        let output = std::process::Command::new(program)
            .arg("--version")
            .output();
        output.is_ok_and(|output| output.stdout.starts_with(b"QEMU emulator"))
    };
    (name.contains("qemu") || name.contains("kvm"))
        && std::fs::File::open(program).and_then(read).is_ok()
        && magic == *b"\x7fELF"
        && says_so()
}

fn stray(program: &OsStr) -> Error {
    Error::Refused(format!(
        "{} is run in a way that hides its command from us, as under sudo or env -i, so it cannot \
         be given the disk; run it without those, or give faultblk the QEMU command itself",
        program.display()
    ))
}

/// A user's command while it runs. Dropping it ends the whole process tree.
#[derive(Debug)]
pub(crate) struct Session {
    vm: Vm,
    stand_ins: StandIns,
    /// That of the latest QEMU.
    monitor: Option<Monitor>,
    /// The stand-in that has yet to get its reply.
    waiting: Option<Call>,
    has_called: bool,
}

enum Next {
    Call(QemuCommand),
    Stop(Stop),
}

impl Session {
    /// Waits until a stand-in calls or the command stops.
    fn next(&mut self) -> Result<Next> {
        let (mut looked_at, mut suspects) = (Instant::now(), Vec::new());
        loop {
            let fds = self.monitor.iter().filter_map(Monitor::fd);
            let fds = fds.chain([self.stand_ins.listener.as_fd()]);
            let mut fds: Vec<_> = fds
                .map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN))
                .collect();
            let _ = poll(&mut fds, Some(&TICK));

            let (stop, call) = (
                self.vm.wait_timeout(Duration::ZERO),
                self.stand_ins.accept(),
            );
            self.monitor.iter_mut().for_each(Monitor::advance);
            match (stop, call) {
                (Err(Error::Timeout), Some(call)) => {
                    self.has_called = true;
                    return Ok(Next::Call(self.waiting.insert(call).command.clone()));
                }
                (Err(Error::Timeout), None) => {}
                (stop, _) => return stop.map(Next::Stop),
            }
            if !self.has_called && looked_at.elapsed() > STRAY_AFTER {
                suspects = self.look_for_strays(&suspects)?;
                looked_at = Instant::now();
            }
        }
    }

    /// Lists the QEMUs that run a guest, and fails if one of them was in the list `before`.
    fn look_for_strays(&self, before: &[Pid]) -> Result<Vec<Pid>> {
        let keeper = Pid::from_raw(self.vm.pid() as i32);
        let processes = keeper.into_iter().flat_map(tree::descendants);
        let mut found = Vec::new();
        for process in processes.filter(tree::Process::is_qemu) {
            let words = process.words();
            if before.contains(&process.pid) {
                return Err(stray(&words[0]));
            }
            found.extend((!is_query(&words[1..])).then_some(process.pid));
        }
        Ok(found)
    }

    /// Lets the waiting stand-in become `command`.
    fn launch(&mut self, command: Option<QemuCommand>) -> Result<()> {
        self.monitor = command.as_ref().map(Monitor::new).transpose()?;
        let call = self.waiting.take().expect("a stand-in has called");
        let words = command
            .zip(self.monitor.as_mut())
            .map(|(command, monitor)| {
                monitor.pid = Some(call.pid);
                self.vm.watch(&command.devices);
                [command.words, monitor.options()].concat()
            });
        call.reply(words);
        Ok(())
    }
}
