//! Adds our disk to the user's QEMU command.

use std::ffi::OsString;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use faultblk_vm::qemu::with_path;

const DEFAULT_MEMORY: &str = "128M";

/// Puts all of the guest's memory where a vhost-user back end can map it.
pub(crate) fn shared_memory(size: &str) -> [OsString; 4] {
    let object = format!("memory-backend-memfd,id=faultblk-ram,size={size},share=on");
    [
        "-object",
        &object,
        "-machine",
        "memory-backend=faultblk-ram",
    ]
    .map(OsString::from)
}

/// Connects `device` to the back end at `socket`.
pub(crate) fn vhost_user_disk(index: usize, socket: &Path, device: &str) -> [OsString; 4] {
    [
        "-chardev".into(),
        with_path(&format!("socket,id=faultblk{index},path="), socket),
        "-device".into(),
        format!("{device},chardev=faultblk{index}").into(),
    ]
}

/// The arguments to add to the user's QEMU `command` to give its guest the disk at `socket`.
pub(crate) fn attach(command: &[OsString], socket: &Path) -> Result<Vec<OsString>> {
    let words: Vec<_> = command.iter().map(|word| word.to_string_lossy()).collect();
    let words: Vec<&str> = words.iter().map(AsRef::as_ref).collect();
    let machine: Vec<_> = properties(&words, &["machine", "M"]).collect();
    let mut added = Vec::new();

    // Memory that the user laid out stays as it is; the device says so if it is not shared.
    let mut layout = machine.iter().copied().chain(properties(&words, &["numa"]));
    if !layout.any(|part| part.starts_with("memory-backend=") || part.starts_with("memdev=")) {
        added.extend(shared_memory(&memory_size(&words)?));
    }

    let is = |name| {
        machine
            .iter()
            .any(|part| part.trim_start_matches("type=") == name)
    };
    let riscv = words.iter().any(|word| word.contains("qemu-system-riscv"));
    if riscv {
        ensure!(
            is("virt"),
            "on RISC-V the disk can be added only to `-machine virt`"
        );
        let bus = (0..8)
            .map(|slot| format!("virtio-mmio-bus.{slot}"))
            .find(|bus| !words.iter().any(|word| word.contains(bus)))
            .context("every virtio-mmio bus is taken")?;
        added.extend(["-global", "virtio-mmio.force-legacy=false"].map(OsString::from));
        let device = format!("vhost-user-blk,num-queues=1,bus={bus}");
        added.extend(vhost_user_disk(0, socket, &device));
    } else {
        added.extend(vhost_user_disk(0, socket, "vhost-user-blk-pci"));
    }
    Ok(added)
}

/// The comma-separated parts of every value given to one of `options`.
fn properties<'a>(words: &'a [&str], options: &'a [&str]) -> impl Iterator<Item = &'a str> {
    let named =
        |word: &str| word.starts_with('-') && options.contains(&word.trim_start_matches('-'));
    let values = words.windows(2).filter(move |pair| named(pair[0]));
    values.flat_map(|pair| pair[1].split(','))
}

/// The last size given to `-m`, with its unit: a bare number there means MiB.
fn memory_size(words: &[&str]) -> Result<String> {
    let sizes = properties(words, &["m"]).map(|part| part.trim_start_matches("size="));
    let size = sizes
        .filter(|part| !part.contains('='))
        .last()
        .unwrap_or(DEFAULT_MEMORY);
    match size.as_bytes() {
        [b'0'..=b'9', .., unit] if unit.is_ascii_alphabetic() => Ok(size.to_owned()),
        [b'0'..=b'9', ..] => Ok(format!("{size}M")),
        _ => bail!("`-m {size}` is not a size"),
    }
}
