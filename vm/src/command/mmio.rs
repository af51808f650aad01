//! Finds virtio-mmio slots for disks that are added to a command.
//!
//! Ours take the lowest free slots, where teaching kernels look, and the command's own devices
//! stay in theirs. There is one exception. Linux names disks in the order of its device tree, so
//! if the kernel's command line names one (`root=/dev/vda`), the command's own disks are put in
//! slots that come before ours.

use super::args::Args;
use super::props::Props;
use crate::error::{Error, Result};
use crate::machine::{Machine, Slots};

const BUS: &str = "virtio-mmio-bus.";

/// Whether the command shows that its guest drives virtio-mmio.
pub(super) fn is_in_use(args: &Args, machine: &Machine) -> bool {
    let configured = args.globals("virtio-mmio").iter().next().is_some();
    machine.slots != Slots::None && (configured || !devices(args).is_empty())
}

/// The buses for `count` more disks. There are none if QEMU is to pick them.
pub(super) fn reserve(args: &mut Args, machine: &Machine, count: usize) -> Result<Vec<String>> {
    // The version applies to every slot, so it is ours to choose only if nothing else uses one.
    if !is_in_use(args, machine) {
        args.push("global", "virtio-mmio.force-legacy=false");
    }
    let total = match machine.slots {
        Slots::Ascending(total) | Slots::Descending(total) => total,
        Slots::Variable => return Ok(Vec::new()),
        Slots::None => {
            let problem = "--transport mmio: this machine has no virtio-mmio slots";
            return Err(Error::Refused(problem.into()));
        }
    };

    let mut placed = place(args, total);
    let free = (0..total).filter(|&slot| placed.iter().all(|device| device.slot != slot));
    let mut ours: Vec<_> = free.take(count).collect();
    if ours.len() < count {
        return Err(Error::Refused(format!(
            "the machine has too few free virtio-mmio slots: {} of {total} are taken",
            placed.len()
        )));
    }

    let names_a_disk = args
        .list
        .iter()
        .any(|arg| arg.name() == "append" && arg.value().to_string_lossy().contains("/dev/vd"));
    if names_a_disk {
        let position = |slot: u32| match machine.slots {
            Slots::Descending(_) => total - 1 - slot.min(total - 1),
            _ => slot,
        };
        placed.sort_by_key(|device| position(device.slot));
        let theirs = placed.iter().filter(|device| device.is_disk);
        let mut slots: Vec<_> = theirs.map(|device| device.slot).chain(ours).collect();
        slots.sort_by_key(|&slot| position(slot));
        ours = slots.split_off(slots.len() - count);
        let mut slots = slots.into_iter();
        for device in &placed {
            let moved = device.is_disk.then(|| slots.next()).flatten();
            let bus = format!("{BUS}{}", moved.unwrap_or(device.slot));
            args.list[device.index].edit(|props| props.set("bus", bus));
        }
    }
    Ok(ours.iter().map(|slot| format!("{BUS}{slot}")).collect())
}

struct Placed {
    index: usize,
    slot: u32,
    is_disk: bool,
}

/// The slots of the command's devices. QEMU gives one that names none the highest that is free.
fn place(args: &Args, total: u32) -> Vec<Placed> {
    let mut placed: Vec<Placed> = Vec::new();
    for (index, props) in devices(args) {
        let named = props
            .get("bus")
            .and_then(|bus| bus.strip_prefix(BUS)?.parse().ok());
        let free = || (0..total).rfind(|&slot| placed.iter().all(|device| device.slot != slot));
        placed.push(Placed {
            index,
            slot: named.or_else(free).unwrap_or_default(),
            is_disk: props
                .get("driver")
                .is_some_and(|name| name.contains("-blk")),
        });
    }
    placed
}

/// The command's virtio-mmio devices, in the order in which QEMU creates them.
fn devices(args: &Args) -> Vec<(usize, Props)> {
    let mut devices = args.all("device");
    devices.retain(|(_, props)| {
        let driver = props.get("driver").unwrap_or_default();
        let is_virtio = driver.starts_with("virtio-") || driver.starts_with("vhost-");
        (is_virtio && driver.ends_with("-device"))
            || driver == "vhost-user-blk"
            || props.get("bus").is_some_and(|bus| bus.starts_with(BUS))
    });
    devices.sort_by_key(|(_, props)| props.json);
    devices
}
