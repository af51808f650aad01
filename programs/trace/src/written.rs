//! Runs a command, and finds only which bytes of which files it may have changed.
//!
//! Whoever must undo its changes then need not read the rest of a large file.

use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::process::{Command, ExitStatus};

use anyhow::Result;
use rustix::process::{Pid, Signal, kill_process};

use crate::contents::WHOLE;
use crate::disk::{Action, Inode, TracedTree};
use crate::follow;
use crate::sys::{self, Resume, Stop, Waited};
use crate::syscalls::{self, Syscall};
use crate::tracee::Tracee;

/// For each inode number, the bytes that may have changed.
pub type Written = HashMap<u64, Vec<Range<u64>>>;

/// Runs `command` to its end, and kills what it left running. It gives no ranges if the command
/// used some way to write that this does not follow.
pub fn run_noting_writes(command: Command, root: &Path) -> Result<(ExitStatus, Option<Written>)> {
    let (disk, mut written, mut is_complete) = (TracedTree::new(root)?, Written::new(), true);
    let mut note =
        |file: &Inode, bytes| written.entry(file.metadata.ino()).or_default().push(bytes);
    let status = follow::start(command, |first| {
        let (mut status, mut alive, mut writing) = (None, HashSet::new(), HashMap::new());
        while let Waited::Stopped(tid, stop) = sys::wait(true)? {
            let (tracee, mut resume) = (Tracee(tid), Resume::Run);
            alive.insert(tid);
            if let Some((file, offset, fd)) = writing.remove(&tid) {
                // Another thread may have moved a shared position in the meantime.
                let position = tracee.description(fd).map_or(u64::MAX, |it| it.position);
                let end = match stop {
                    Stop::Return(Ok(len)) => position.max(u64::saturating_add(offset, len)),
                    _ => u64::MAX,
                };
                note(&file, offset..end);
            }
            match stop {
                Stop::Exited(ended) => {
                    alive.remove(&tid);
                    status = status.or((tid == first).then_some(ended));
                }
                Stop::Exec(former) if former != tid => drop(alive.remove(&former)),
                Stop::Other(how) => resume = how,
                Stop::Entry { arch, number, args } => match syscalls::decode(arch, number, args)
                    .map(|it| it.1)
                {
                    Some(Syscall::Queue(_) | Syscall::Unseen) => is_complete = false,
                    Some(Syscall::Map { fd, protection }) if protection & libc::PROT_WRITE != 0 => {
                        disk.regular(tracee.fd(fd))
                            .iter()
                            .for_each(|it| note(it, WHOLE));
                    }
                    Some(Syscall::Protect { address, len }) => {
                        disk.mapped(tracee, address, len)
                            .into_iter()
                            .for_each(|it| note(&it.0, it.1));
                    }
                    Some(syscall) => match (disk.action(tracee, syscall), syscall.fd()) {
                        (Some(Action::Write { file, offset, .. }), Some(fd)) => {
                            writing.insert(tid, (file, offset, fd));
                            resume = Resume::UntilReturn;
                        }
                        (Some(Action::Change(file, bytes)), _) => {
                            note(&file, bytes.start..u64::MAX)
                        }
                        _ => {}
                    },
                    None => {}
                },
                Stop::Exec(_) | Stop::Return(_) => {}
            }
            sys::resume(tid, resume);
            for &tid in alive.iter().filter(|_| status.is_some()) {
                let _ = Pid::from_raw(tid).map(|pid| kill_process(pid, Signal::KILL));
            }
        }
        Ok(status)
    })?;
    Ok((status, is_complete.then_some(written)))
}
