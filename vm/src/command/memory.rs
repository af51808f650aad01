//! Makes all of the guest's memory shared, since a vhost-user back end must map it.
//!
//! Its size and layout stay as the command has them.

use std::path::Path;

use super::args::Args;
use super::props::Props;
use crate::error::{Error, Result};
use crate::machine::Machine;

const ID: &str = "faultblk-ram";
/// QEMU rounds the size of memory up to this.
const ALIGNMENT: u64 = 8192;

pub(super) fn share(args: &mut Args, machine: &Machine, dir: &Path) -> Result<()> {
    let memdevs = |option| {
        let users = args.all(option).into_iter();
        // Of the devices, only those that add memory; ivshmem's is not for I/O.
        let users = users.filter(|(_, props)| {
            !props
                .get("driver")
                .is_some_and(|d| d.starts_with("ivshmem"))
        });
        let ids = users.filter_map(|(_, props)| props.get("memdev").map(str::to_owned));
        ids.collect::<Vec<_>>()
    };
    let mut in_use = memdevs("numa");
    in_use.extend(args.merged("machine").get("memory-backend").map(Into::into));
    let has_main_memory = !in_use.is_empty();
    in_use.extend(memdevs("device"));

    for (index, mut object) in args.all("object") {
        if in_use.iter().any(|id| object.get("id") == Some(id)) {
            share_object(&mut object, dir)
                .map_err(|problem| Error::Refused(format!("{}: {problem}", args.list[index])))?;
            args.list[index].edit(|props| *props = object);
        }
    }
    if has_main_memory {
        return Ok(());
    }

    let mut object = Props::parse("memory-backend-memfd".as_ref(), "qom-type");
    object.set("id", ID);
    object.set("size", size(args, machine)?);
    for arg in args.list.iter_mut().filter(|arg| arg.name() == "mem-path") {
        object.set("qom-type", "memory-backend-file");
        object.set_text("mem-path", arg.value());
        arg.remove();
    }
    share_object(&mut object, dir)
        .map_err(|problem| Error::Refused(format!("-mem-path: {problem}")))?;
    args.push("object", object.to_word());
    args.push("machine", format!("memory-backend={ID}"));
    Ok(())
}

fn share_object(object: &mut Props, dir: &Path) -> Result<(), String> {
    let kind = object.get("qom-type").unwrap_or_default();
    if kind == "memory-backend-ram" {
        object.set("qom-type", "memory-backend-memfd");
    } else if object.flag("share") == Some(true) {
        return Ok(());
    }
    if let Some(path) = object.raw("mem-path")
        && dir
            .join(path)
            .metadata()
            .is_ok_and(|file| !file.is_dir() && file.len() > 0)
    {
        return Err(format!(
            "the disk needs the guest's memory shared, and the guest would then overwrite {}; \
             name a folder instead, or use a memory-backend-file with share=on",
            path.display()
        ));
    }
    object.set("share", true);
    Ok(())
}

/// The size of main memory, as QEMU reckons it, in a form that needs no rounding.
fn size(args: &Args, machine: &Machine) -> Result<String> {
    let (memory, options) = (args.merged("m"), args.merged("machine"));
    let text = match memory.get("size") {
        // A bare number means MiB here, and bytes everywhere else.
        Some(size) if size.ends_with(|last: char| last.is_ascii_digit()) => format!("{size}M"),
        size => size.or(options.get("memory.size")).unwrap_or("0").into(),
    };
    let bytes = faultblk_units::parse_size(&text).ok();
    let bytes = bytes.and_then(|bytes| bytes.checked_next_multiple_of(ALIGNMENT));
    Ok(match bytes {
        None => {
            let typed = memory.get("size").unwrap_or(&text);
            return Err(Error::Refused(format!("`-m {typed}` is not a size")));
        }
        Some(0) => format!("{}M", machine.memory_mib),
        Some(bytes) if bytes % (1 << 20) == 0 => format!("{}M", bytes >> 20),
        Some(bytes) => format!("{}K", bytes >> 10),
    })
}
