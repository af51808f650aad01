//! Reads a `-readconfig` file as the options that its sections stand for.
//!
//! ```text
//! [drive "disk"]             -drive id=disk,file=a.img
//!   file = "a.img"
//! ```

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::props::Props;
use crate::error::{Context, Error, Result};

const MAX_SIZE: u64 = 1 << 20;

/// Each section, as an option and its properties.
pub(super) fn read(path: &Path) -> Result<Vec<(String, Props)>> {
    let refuse =
        |problem: &str| Error::Refused(format!("-readconfig {}: {problem}", path.display()));
    let action = "cannot read -readconfig";
    // A pipe can be read only once, and /dev/fd means something else in this process.
    let is_descriptor = path.starts_with("/dev/fd") || path.starts_with("/dev/stdin");
    if is_descriptor || !path.metadata().context(action, path)?.is_file() {
        return Err(refuse(
            "it must be a regular file, so that it can be read twice",
        ));
    }
    if path.metadata().context(action, path)?.len() > MAX_SIZE {
        return Err(refuse("it is larger than 1 MiB"));
    }
    let bytes = std::fs::read(path).context(action, path)?;

    let mut sections: Vec<(String, Props)> = Vec::new();
    for (index, line) in bytes.split(|&byte| byte == b'\n').enumerate() {
        let mut parts = line.trim_ascii().split(|&byte| byte == b'"');
        let head = String::from_utf8_lossy(parts.next().unwrap_or_default());
        let quoted = parts.next().map(OsStr::from_bytes);
        let key = if head.starts_with('#') || line.trim_ascii().is_empty() {
            continue;
        } else if let Some(group) = head.strip_prefix('[') {
            let group = group.split([']', ' ', '\t']).next().unwrap_or_default();
            sections.push((option_of(group).into(), Props::default()));
            if quoted.is_none() {
                continue;
            }
            Some("id")
        } else {
            head.trim_end().strip_suffix('=').map(str::trim_end)
        };
        let (Some(section), Some(key), Some(value)) = (sections.last_mut(), key, quoted) else {
            let number = index + 1;
            return Err(refuse(&format!(
                "line {number} is neither [group \"id\"] nor key = \"value\" within a group"
            )));
        };
        section.1.set_text(key, value);
    }
    // QEMU reads these groups, and then does nothing with them.
    sections.retain(|(option, _)| option != "acpi" && option != "smbios");
    Ok(sections)
}

fn option_of(group: &str) -> &str {
    match group {
        "memory" => "m",
        "smp-opts" => "smp",
        "boot-opts" => "boot",
        same => same,
    }
}
