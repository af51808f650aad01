//! What a process has used: CPU time, memory, threads and descriptors.

use std::fmt;
use std::time::Duration;

use anyhow::{Context, Result};
use serde::Serialize;

/// What a process holds at one moment.
#[derive(Clone, Copy, Serialize)]
pub struct Resources {
    /// Anonymous memory and page tables. The image's pages are the host's cache, and the guest's are QEMU's.
    pub private_kib: u64,
    pub threads: u64,
    pub descriptors: u64,
}

impl Resources {
    pub fn of(pid: u32) -> Result<Self> {
        let status = std::fs::read_to_string(format!("/proc/{pid}/status"))?;
        let get = |name| field(&status, name).with_context(|| format!("process {pid} has ended"));
        Ok(Self {
            private_kib: get("RssAnon:")? + get("VmPTE:")?,
            threads: get("Threads:")?,
            descriptors: std::fs::read_dir(format!("/proc/{pid}/fd"))?.count() as u64,
        })
    }
}

impl fmt::Display for Resources {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Self {
            private_kib,
            threads,
            descriptors,
        } = self;
        write!(
            f,
            "{private_kib} KiB, {threads} threads and {descriptors} descriptors"
        )
    }
}

/// The CPU time, user and system, of all the threads that process `pid` has had.
#[allow(unsafe_code)]
pub fn cpu_time(pid: u32) -> Option<Duration> {
    let mut clock = 0;
    let mut time = libc::timespec {
        tv_sec: 0,
        tv_nsec: 0,
    };
    // SAFETY: each call only writes to the local that it is pointed at.
    let read = unsafe {
        libc::clock_getcpuclockid(pid as libc::pid_t, &mut clock) == 0
            && libc::clock_gettime(clock, &mut time) == 0
    };
    read.then(|| Duration::new(time.tv_sec as u64, time.tv_nsec as u32))
}

/// How many write system calls this thread has made, if the kernel counts them.
pub fn write_calls() -> Option<u64> {
    field(
        &std::fs::read_to_string("/proc/thread-self/io").ok()?,
        "syscw:",
    )
}

/// The ticks of CPU time that this machine has used since it booted, and those that it wanted and
/// its hypervisor gave to others.
pub fn used_and_stolen_ticks() -> Option<(u64, u64)> {
    let text = std::fs::read_to_string("/proc/stat").ok()?;
    let ticks = text.lines().next()?.split_whitespace().skip(1);
    let ticks: Vec<u64> = ticks.map_while(|ticks| ticks.parse().ok()).collect();
    let &[user, nice, system, _, _, irq, softirq, stolen, ..] = &ticks[..] else {
        return None;
    };
    Some((user + nice + system + irq + softirq, stolen))
}

/// How many bytes the host could give to programs and the page cache without swapping.
pub fn available_memory() -> Option<u64> {
    let text = std::fs::read_to_string("/proc/meminfo").ok()?;
    field(&text, "MemAvailable:").map(|kib| kib << 10)
}

/// The number after `name` in a file of /proc.
fn field(text: &str, name: &str) -> Option<u64> {
    let value = text.lines().find_map(|line| line.strip_prefix(name))?;
    value.split_whitespace().next()?.parse().ok()
}
