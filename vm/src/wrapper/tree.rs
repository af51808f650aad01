//! Lists the descendants of a process, from `/proc`.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;

use rustix::process::Pid;

/// Whether a program of this name is a QEMU that runs machines.
pub(super) fn is_qemu(name: &OsStr) -> bool {
    name.as_bytes().starts_with(b"qemu-system-") || name == "qemu-kvm"
}

/// A process that has not ended.
pub(super) struct Process {
    pub(super) pid: Pid,
    /// The kernel's short name for it.
    name: String,
}

impl Process {
    /// Whether it is QEMU or a stand-in. `-name` can change its name, and `sudo` can hide its file.
    pub(super) fn is_qemu(&self) -> bool {
        let file = std::fs::read_link(format!("/proc/{}/exe", self.pid));
        ["qemu-system-", "qemu-kvm", "qemu-by-path"]
            .iter()
            .any(|start| self.name.starts_with(start))
            || file.is_ok_and(|file| file.file_name().is_some_and(is_qemu))
    }

    pub(super) fn words(&self) -> Vec<OsString> {
        let bytes = std::fs::read(format!("/proc/{}/cmdline", self.pid)).unwrap_or_default();
        let words = bytes
            .strip_suffix(&[0])
            .unwrap_or(&bytes)
            .split(|&byte| byte == 0);
        words.map(|word| OsStr::from_bytes(word).into()).collect()
    }
}

/// The living descendants of `root`, each after its parent.
pub(super) fn descendants(root: Pid) -> Vec<Process> {
    let mut children: HashMap<Pid, Vec<Process>> = HashMap::new();
    let entries = std::fs::read_dir("/proc").into_iter().flatten().flatten();
    let pids = entries.filter_map(|entry| Pid::from_raw(entry.file_name().to_str()?.parse().ok()?));
    for (parent, process) in pids.filter_map(read) {
        children.entry(parent).or_default().push(process);
    }
    let mut found = children.remove(&root).unwrap_or_default();
    let mut next = 0;
    while let Some(parent) = found.get(next).map(|process| process.pid) {
        found.extend(children.remove(&parent).unwrap_or_default());
        next += 1;
    }
    found
}

/// A process and its parent. The line is `PID (NAME) STATE PARENT ...`, and NAME may hold anything.
fn read(pid: Pid) -> Option<(Pid, Process)> {
    let line = std::fs::read(format!("/proc/{pid}/stat")).ok()?;
    let line = String::from_utf8_lossy(&line);
    let (name, rest) = line.split_once('(')?.1.rsplit_once(") ")?;
    let fields: Vec<_> = rest.split(' ').collect();
    // A process shows as a zombie as soon as its first thread has ended, while others may run on.
    let (state, parent, threads) = (*fields.first()?, fields.get(1)?, *fields.get(17)?);
    let process = Process {
        pid,
        name: name.to_owned(),
    };
    (state != "Z" || threads != "1").then_some((Pid::from_raw(parent.parse().ok()?)?, process))
}
