//! The ptrace loop: follows every thread of a command, and shows its calls to the observer.
//!
//! Signals and job control work as they do untraced. When the command's first process ends, or the
//! observer fails, the rest are killed, and the loop ends once all are gone.

use std::collections::{HashMap, HashSet, VecDeque};
use std::io::{self, Read, Write};
use std::process::{Command, ExitStatus};
use std::thread;

use anyhow::{Context, Result};
use rustix::process::{Pid, Signal, kill_process};

use super::observer::{Observer, Pending};
use super::sys::{self, Resume, Stop, Tid};
use super::syscalls::{self, Syscall};
use super::tracee::Tracee;

pub(super) fn follow(mut command: Command, observer: &mut Observer) -> Result<ExitStatus> {
    let (mut hello, hello_writer) = io::pipe()?;
    let (go_reader, mut go) = io::pipe()?;
    sys::filter_once_seized(&mut command, hello_writer, go_reader, syscalls::filter());
    // `spawn` returns only after exec, so another thread must seize the child.
    thread::scope(|scope| {
        let tracer = scope.spawn(move || {
            let mut id = [0; 4];
            if hello.read_exact(&mut id).is_err() {
                return Ok(None);
            }
            let first = Tid::from_ne_bytes(id);
            let seized = sys::seize(first);
            go.write_all(&[seized.is_ok().into()])?;
            seized.context("cannot trace the command")?;
            Threads::new(observer, first).follow()
        });
        // The child is the tracer's to reap.
        let started = command.spawn().map(drop);
        drop(command);
        let status = tracer.join().expect("the tracer does not panic")?;
        started.context("cannot start the command")?;
        status.context("another thread took the command's exit status")
    })
}

struct Threads<'a, 'b> {
    observer: &'a mut Observer<'b>,
    first: Tid,
    status: Option<ExitStatus>,
    alive: HashSet<Tid>,
    in_call: HashMap<Tid, Pending>,
    /// Stopped at the entry of a call, while another call must run alone.
    waiting: VecDeque<(Tid, &'static str, Syscall)>,
}

impl<'a, 'b> Threads<'a, 'b> {
    fn new(observer: &'a mut Observer<'b>, first: Tid) -> Self {
        Self {
            observer,
            first,
            status: None,
            alive: [first].into(),
            in_call: HashMap::new(),
            waiting: VecDeque::new(),
        }
    }

    fn follow(mut self) -> Result<Option<ExitStatus>> {
        let mut result = Ok(());
        while let Some((tid, stop)) = sys::wait()? {
            result = result.and(self.stopped(tid, stop));
            if self.status.is_some() || result.is_err() {
                // An id cannot be reused until we have seen its thread exit.
                for pid in self.alive.iter().copied().filter_map(Pid::from_raw) {
                    let _ = kill_process(pid, Signal::KILL);
                }
            }
        }
        result.map(|()| self.status)
    }

    fn stopped(&mut self, tid: Tid, stop: Stop) -> Result<()> {
        self.alive.insert(tid);
        match stop {
            Stop::Exited(status) => {
                self.alive.remove(&tid);
                if tid == self.first {
                    self.status.get_or_insert(status);
                }
                self.end_call(tid, Err(libc::EINTR))?;
            }
            Stop::Exec(former) => {
                if former != tid {
                    // The thread takes the place of its process's first, which dies unreported.
                    self.alive.remove(&former);
                    self.end_call(tid, Err(libc::EINTR))?;
                }
                sys::resume(tid, Resume::Run);
            }
            Stop::Entry { arch, number, args } => match syscalls::decode(arch, number, args) {
                Some((name, syscall)) => self.waiting.push_back((tid, name, syscall)),
                None => sys::resume(tid, Resume::Run),
            },
            Stop::Return(result) => {
                self.end_call(tid, result)?;
                sys::resume(tid, Resume::Run);
            }
            Stop::Other(how) => sys::resume(tid, how),
        }
        self.begin_calls()
    }

    fn begin_calls(&mut self) -> Result<()> {
        while !self.in_call.values().any(Pending::runs_alone)
            && let Some((tid, name, syscall)) = self.waiting.pop_front()
        {
            match self.observer.begin(Tracee(tid), name, syscall)? {
                Some(pending) => {
                    self.in_call.insert(tid, pending);
                    sys::resume(tid, Resume::UntilReturn);
                }
                None => sys::resume(tid, Resume::Run),
            }
        }
        Ok(())
    }

    fn end_call(&mut self, tid: Tid, result: Result<u64, i32>) -> Result<()> {
        self.waiting.retain(|(waiter, ..)| *waiter != tid);
        match self.in_call.remove(&tid) {
            Some(pending) => self.observer.end(Tracee(tid), pending, result),
            None => Ok(()),
        }
    }
}
