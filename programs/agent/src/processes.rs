//! Says what a command's processes are doing, for a user who wonders why it is silent.

/// A flag in /proc/PID/stat.
const KERNEL_THREAD: u64 = 0x0020_0000;
const LISTED: usize = 8;

/// For example, "sh (in do_wait), cat (in pipe_read)". It reads nothing that could block.
pub(crate) fn describe() -> String {
    let entries = std::fs::read_dir("/proc").into_iter().flatten().flatten();
    let pids = entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    let all = Vec::from_iter(
        pids.filter(|&pid| pid != std::process::id())
            .filter_map(one),
    );
    let left_out = all.len().saturating_sub(LISTED);
    let others = (left_out > 0).then(|| format!("{left_out} older ones"));
    Vec::from_iter(all.into_iter().skip(left_out).chain(others)).join(", ")
}

fn one(pid: u32) -> Option<String> {
    let read = |name| std::fs::read(format!("/proc/{pid}/{name}")).ok();
    let status = String::from_utf8_lossy(&read("stat")?).into_owned();
    let (name, fields) = status.split_once('(')?.1.rsplit_once(") ")?;
    let fields = Vec::from_iter(fields.split(' '));
    let flags: u64 = fields.get(6)?.parse().ok()?;
    let state = match fields[0] {
        _ if flags & KERNEL_THREAD != 0 => return None,
        "Z" => return None,
        "R" => "running".into(),
        "T" => "stopped".into(),
        "t" => "held by the tracer".into(),
        _ => format!("in {}", read("wchan")?.escape_ascii()),
    };
    Some(format!("{} ({state})", name.escape_debug()))
}
