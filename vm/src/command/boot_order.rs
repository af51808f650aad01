//! Which disk a machine's firmware boots from, so that adding or replacing one does not change it.

use super::args::Args;
use super::attachment::Drive;
use crate::error::{Error, Result};
use crate::machine::{Firmware, Machine};

/// SeaBIOS's order of hard disks, as interfaces and devices. Plain `scsi` needs a driver of its own.
const ORDER: &str = "ide ide-hd scsi-hd virtio-blk virtio usb-storage nvme scsi";

/// Where an interface or a device comes in the BIOS's order, if it is a hard disk.
pub(super) fn rank(name: &str) -> Option<usize> {
    let is_virtio = |known| known == "virtio-blk" && name.starts_with(known);
    ORDER
        .split(' ')
        .position(|known| known == name || is_virtio(known))
}

/// The rank and the index of the option whose disk boots, if the command leaves that to the BIOS.
pub(super) fn implicit_first(
    args: &Args,
    machine: &Machine,
    drives: &[Drive],
) -> Option<(usize, usize)> {
    let (devices, boot) = (args.all("device"), args.merged("boot"));
    let order = boot.get("once").or(boot.get("order")).unwrap_or("c");
    if machine.firmware != Firmware::Bios
        || args.has("kernel")
        || !order.starts_with('c')
        || devices.iter().any(|(_, props)| props.has("bootindex"))
    {
        return None;
    }
    let drives = drives.iter().filter(|drive| !drive.is_cdrom());
    let drives =
        drives.filter_map(|drive| Some((rank(&drive.interface)?, drive.unit, drive.index)));
    let devices = devices.iter().filter(|(_, props)| props.has("drive"));
    let devices =
        devices.filter_map(|(index, props)| Some((rank(props.get("driver")?)?, 0, *index)));
    let (rank, _, index) = drives.chain(devices).min()?;
    Some((rank, index))
}

/// Keeps the machine from using firmware that would send our device requests which it cannot read.
/// Even under `-kernel`, Linux has the BIOS read each disk.
pub(super) fn choose_firmware(args: &mut Args, machine: &Machine) -> Result<()> {
    let options = args.merged("machine");
    if machine.firmware != Firmware::RomOnly || args.has("bios") || options.has("firmware") {
        return Ok(());
    }
    if !args.has("kernel") && !options.has("kernel") {
        return Err(Error::Refused(
            "microvm's BIOS cannot boot from a vhost-user disk, since QEMU does not share the \
             memory that holds its requests; boot with -kernel, or use `-machine q35`"
                .into(),
        ));
    }
    args.push("bios", "qboot.rom");
    Ok(())
}
