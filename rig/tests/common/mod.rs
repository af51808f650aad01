//! Runs the real programs in a folder of their own. Every wait is bounded.

// Each test binary uses its own share of these.
#![allow(dead_code)]

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

/// Only a hang takes this long, even on a crowded machine.
const PATIENCE: Duration = Duration::from_secs(240);

/// Waits until `condition` holds, and fails the test if it never does.
#[track_caller]
pub(crate) fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < PATIENCE, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// A file or script in the repository.
pub(crate) fn in_repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}

/// A working directory, which also holds the programs' scratch files.
pub(crate) struct Sandbox(TempDir);

impl Sandbox {
    pub(crate) fn new() -> Self {
        let sandbox = Self(TempDir::new().unwrap());
        std::fs::create_dir(sandbox.path("tmp")).unwrap();
        sandbox
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub(crate) fn write(&self, name: &str, content: impl AsRef<[u8]>) -> PathBuf {
        std::fs::write(self.path(name), content).unwrap();
        self.path(name)
    }

    /// Writes a shell script that can be run.
    pub(crate) fn executable(&self, name: &str, body: &str) -> PathBuf {
        // Another process writes it: a file that a child of another test still has open for writing
        // cannot be executed.
        let text = format!("#!/bin/sh\n{body}\n");
        finish(self.program("tee").arg(name), text.as_bytes()).expect(0);
        std::fs::set_permissions(self.path(name), PermissionsExt::from_mode(0o755)).unwrap();
        self.path(name)
    }

    /// How many processes have this as their working directory.
    pub(crate) fn processes(&self) -> usize {
        let here = self.path("").canonicalize().unwrap();
        let entries = std::fs::read_dir("/proc").unwrap().flatten();
        let directories = entries.flat_map(|entry| std::fs::read_link(entry.path().join("cwd")));
        directories.filter(|directory| *directory == here).count()
    }

    #[track_caller]
    pub(crate) fn assert_nothing_left(&self) {
        assert_eq!(self.processes(), 0);
        assert_eq!(std::fs::read_dir(self.path("tmp")).unwrap().count(), 0);
    }

    /// Any program, ready to run here.
    pub(crate) fn program(&self, program: impl AsRef<std::ffi::OsStr>) -> Command {
        let mut command = Command::new(program);
        command
            .current_dir(self.0.path())
            .env("TMPDIR", self.path("tmp"));
        command
    }

    /// `faultblk`, ready to run here.
    pub(crate) fn command(&self) -> Command {
        self.program(env!("CARGO_BIN_EXE_faultblk"))
    }

    #[track_caller]
    pub(crate) fn faultblk(&self, args: &[&str]) -> Output {
        finish(self.command().args(args), b"")
    }

    /// Runs `script` in our guest on `image`.
    #[track_caller]
    pub(crate) fn script(&self, image: &str, script: &str, options: &[&str]) -> Output {
        self.write("script", script);
        self.faultblk(&[&["run", "--image", image, "--script", "script"], options].concat())
    }
}

/// What a program left when it ended. `code` is -1 if a signal ended it.
#[derive(Debug)]
pub(crate) struct Output {
    pub(crate) code: i32,
    pub(crate) stdout: String,
    pub(crate) stderr: String,
}

impl Output {
    #[track_caller]
    pub(crate) fn expect(self, code: i32) -> Self {
        let Self { stdout, stderr, .. } = &self;
        assert_eq!(self.code, code, "\nstdout:\n{stdout}\nstderr:\n{stderr}");
        self
    }

    /// Fails the test unless stdout or stderr holds `text`.
    #[track_caller]
    pub(crate) fn says(self, text: &str) -> Self {
        let Self { stdout, stderr, .. } = &self;
        let found = stdout.contains(text) || stderr.contains(text);
        assert!(
            found,
            "no {text:?} in\nstdout:\n{stdout}\nstderr:\n{stderr}"
        );
        self
    }
}

/// Runs `command` to its end with `stdin` as its input.
#[track_caller]
pub(crate) fn finish(command: &mut Command, stdin: &[u8]) -> Output {
    let input = tempfile::tempfile().unwrap();
    input.write_all_at(stdin, 0).unwrap();
    Background::with_input(command, input.into()).wait()
}

/// A running program, killed if the test leaves it behind.
pub(crate) struct Background {
    child: Child,
    stdout: File,
    stderr: File,
}

impl Background {
    #[track_caller]
    pub(crate) fn start(command: &mut Command) -> Self {
        Self::with_input(command, Stdio::piped())
    }

    #[track_caller]
    fn with_input(command: &mut Command, stdin: Stdio) -> Self {
        let [stdout, stderr] = [(); 2].map(|()| tempfile::tempfile().unwrap());
        command.stdin(stdin);
        command.stdout(stdout.try_clone().unwrap());
        command.stderr(stderr.try_clone().unwrap());
        match command.spawn() {
            Ok(child) => Self {
                child,
                stdout,
                stderr,
            },
            Err(error) => panic!("cannot run {:?}: {error}", command.get_program()),
        }
    }

    pub(crate) fn id(&self) -> u32 {
        self.child.id()
    }

    pub(crate) fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    pub(crate) fn send(&mut self, input: &str) {
        let stdin = self.child.stdin.as_mut().unwrap();
        stdin.write_all(input.as_bytes()).unwrap();
    }

    /// What it has printed so far.
    pub(crate) fn stdout(&self) -> String {
        contents(&self.stdout)
    }

    /// Waits until it has printed `text` on stdout or stderr.
    #[track_caller]
    pub(crate) fn wait_for(&mut self, text: &str) {
        wait_until(text, || {
            let ended = self.child.try_wait().unwrap().is_some();
            let printed = self.stdout() + &contents(&self.stderr);
            assert!(
                !ended || printed.contains(text),
                "no {text:?} in\n{printed}"
            );
            printed.contains(text)
        });
    }

    #[track_caller]
    pub(crate) fn wait(mut self) -> Output {
        wait_until("the program's end", || {
            self.child.try_wait().unwrap().is_some()
        });
        Output {
            code: self.child.wait().unwrap().code().unwrap_or(-1),
            stdout: self.stdout(),
            stderr: contents(&self.stderr),
        }
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        if matches!(self.child.try_wait(), Ok(None)) && std::thread::panicking() {
            eprintln!(
                "still running:\n{}{}",
                self.stdout(),
                contents(&self.stderr)
            );
        }
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

fn contents(file: &File) -> String {
    let mut bytes = vec![0; file.metadata().unwrap().len() as usize];
    file.read_exact_at(&mut bytes, 0).unwrap();
    String::from_utf8_lossy(&bytes).into_owned()
}
