//! Which disk a machine's firmware boots from, so that adding or replacing one does not change it.

use std::ffi::OsString;
use std::fs::File;
use std::io::Read;
use std::os::unix::fs::{FileExt, FileTypeExt};
use std::path::Path;

use memchr::memmem;

use super::args::{Arg, Args};
use super::attachment::Drive;
use super::props::Props;
use crate::error::{Error, Result};
use crate::machine::{Firmware, Machine};

/// SeaBIOS's order of hard disks, as interfaces and devices. Plain `scsi` needs a driver of its own.
const ORDER: &str = "ide ide-hd scsi-hd virtio-blk virtio usb-storage nvme nvme-ns scsi";
/// The letters of `-boot`, and the order in which the BIOS tries those that are not given.
const HARD_DISK: char = 'c';
const FLOPPY: char = 'a';
const CD: char = 'd';
const USUAL_ORDER: [char; 3] = [HARD_DISK, FLOPPY, CD];
/// Where a CD says that it can be booted, and how.
const EL_TORITO: (u64, &[u8]) = (17 * 2048, b"\0CD001\x01EL TORITO");
const BOOT_SIGNATURE: (u64, &[u8]) = (510, &[0x55, 0xaa]);

/// Where an interface or a device comes in the BIOS's order, if it is a hard disk.
fn rank(name: &str) -> Option<usize> {
    let is_virtio = |known| known == "virtio-blk" && name.starts_with(known);
    ORDER
        .split(' ')
        .position(|known| known == name || is_virtio(known))
}

/// A disk that the BIOS may boot from. Those of one letter sort in the order in which it tries them.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Candidate {
    bootindex: Option<u32>,
    letter: char,
    rank: usize,
    unit: u32,
    /// The option that shows it to the guest.
    index: usize,
}

impl Candidate {
    fn new(index: usize, name: &str, unit: u32, props: &Props) -> Option<Self> {
        let is_cd = name.ends_with("-cd") || props.get("media") == Some("cdrom") && name != "none";
        let (letter, rank) = match name {
            "floppy" if unit == 0 => (FLOPPY, 0),
            _ if is_cd => (CD, 0),
            _ => (HARD_DISK, rank(name)?),
        };
        Some(Self {
            bootindex: props.number("bootindex"),
            letter,
            rank,
            unit,
            index,
        })
    }
}

/// What a BIOS boots from before the command is changed.
#[derive(Default)]
pub(super) struct Plan {
    first: Option<Candidate>,
    /// The first is another's floppy or CD, and then comes ours, ahead of other hard disks.
    ours_is_second: bool,
}

impl Plan {
    /// `ours` has each of our images, and the option that shows it to the guest. This fails if the
    /// machine boots from one of them in a way that a virtio disk cannot.
    pub(super) fn new(
        args: &Args,
        machine: &Machine,
        drives: &[Drive],
        ours: &[(Option<usize>, &Path)],
    ) -> Result<Self> {
        if machine.firmware != Firmware::Bios || machine_option(args, "kernel").is_some() {
            return Ok(Self::default());
        }
        let devices = args.all("device");
        let of_drives = drives
            .iter()
            .map(|it| Candidate::new(it.index, &it.interface, it.unit, &it.props));
        let of_devices =
            devices
                .iter()
                .filter(|(_, props)| props.has("drive"))
                .map(|(index, props)| {
                    Candidate::new(
                        *index,
                        props.get("driver")?,
                        props.number("unit").unwrap_or(0),
                        props,
                    )
                });
        let mut all = Vec::from_iter(of_drives.chain(of_devices).flatten());
        let image_of = |it: &Candidate| Some(ours.iter().find(|ours| ours.0 == Some(it.index))?.1);
        // The BIOS passes over a floppy or a CD that cannot be booted, but not over a hard disk.
        all.retain(|it| match (it.letter, image_of(it)) {
            (FLOPPY, Some(image)) => holds(image, BOOT_SIGNATURE),
            (CD, Some(image)) => holds(image, EL_TORITO),
            _ => true,
        });
        all.sort();

        let boot = args.merged("boot");
        let order = boot.get("once").or(boot.get("order")).unwrap_or_default();
        let first = match devices.iter().any(|(_, props)| props.has("bootindex")) {
            true => all.iter().find(|it| it.bootindex.is_some()),
            false => (order.chars().chain(USUAL_ORDER))
                .take_while(|&letter| letter != 'n')
                .find_map(|letter| all.iter().find(|it| it.letter == letter)),
        };
        let Some(first) = first else {
            return Ok(Self::default());
        };
        // Other firmware, such as UEFI, boots a CD's image from any disk.
        let is_seabios = !args.has("bios") && drives.iter().all(|it| it.interface != "pflash");
        if let Some(image) = image_of(first)
            && first.letter == CD
            && is_seabios
            && !holds(image, BOOT_SIGNATURE)
        {
            return Err(Error::Refused(format!(
                "the machine boots from {} as a CD-ROM, and the BIOS cannot do so from a virtio \
                 disk; make it a hybrid image, as with isohybrid",
                image.display()
            )));
        }
        let hard_disks = Vec::from_iter(all.iter().filter(|it| it.letter == HARD_DISK));
        Ok(Self {
            first: first.bootindex.is_none().then_some(*first),
            ours_is_second: first.letter != HARD_DISK
                && image_of(first).is_none()
                && matches!(hard_disks[..], [second, _, ..] if image_of(second).is_some()),
        })
    }

    /// Whether the option at `index` shows the disk that boots.
    pub(super) fn is_first(&self, index: Option<usize>) -> bool {
        self.first.is_some_and(|first| Some(first.index) == index)
    }

    /// Keeps a disk of the command's own first, now that there is a virtio disk more. Returns a
    /// note if the rest of the order cannot be kept.
    pub(super) fn keep(&self, args: &mut Args) -> Option<String> {
        let first = self.first?;
        let (boot, option) = (args.merged("boot"), &mut args.list[first.index]);
        let is_passed = first.letter == HARD_DISK && Some(first.rank) > rank("virtio");
        if is_passed && option.name() == "device" {
            option.edit(|props| props.set("bootindex", 1));
        } else if first.letter != HARD_DISK
            && !option.name().is_empty()
            && !boot.has("order")
            && !boot.has("once")
        {
            args.push("boot", format!("order={}", first.letter));
        }
        self.ours_is_second.then(|| {
            "after the floppy or CD, the BIOS may now try another hard disk than the image; \
             bootindex= settles that"
                .into()
        })
    }
}

/// Whether `image` has these bytes at this offset.
fn holds(image: &Path, (offset, bytes): (u64, &[u8])) -> bool {
    let mut found = vec![0; bytes.len()];
    // Opening a pipe would wait for its writer.
    let file = image.metadata().ok().filter(|it| !it.file_type().is_fifo());
    let file = file.and_then(|_| File::open(image).ok());
    file.is_some_and(|file| file.read_exact_at(&mut found, offset).is_ok() && found == bytes)
}

/// The value of `-kernel` or `-append`, which `-machine` may give too.
fn machine_option(args: &Args, name: &str) -> Option<OsString> {
    let own = args
        .list
        .iter()
        .rfind(|arg| arg.name() == name)
        .map(Arg::value);
    let machine = args.merged("machine");
    own.or(machine.raw(name)).map(Into::into)
}

/// Keeps the machine from using firmware that would send our device requests which it cannot read.
/// Even under `-kernel`, Linux has the BIOS read each disk.
pub(super) fn choose_firmware(args: &mut Args, machine: &Machine, dir: &Path) -> Result<()> {
    let options = args.merged("machine");
    if machine.firmware != Firmware::RomOnly || args.has("bios") || options.has("firmware") {
        return Ok(());
    }
    let Some(kernel) = machine_option(args, "kernel") else {
        return Err(Error::Refused(
            "microvm's BIOS cannot boot from a vhost-user disk, since QEMU does not share the \
             memory that holds its requests; boot with -kernel, or use `-machine q35`"
                .into(),
        ));
    };
    args.push("bios", "qboot.rom");
    // Linux restarts this machine by jumping into the firmware. SeaBIOS then resets it, but qboot
    // runs again, and may hang. With `reboot=t`, Linux resets it by a triple fault.
    let append = machine_option(args, "append").unwrap_or_default();
    if is_linux(&dir.join(kernel)) && !append.to_string_lossy().contains("reboot=") {
        let stated = args.list.iter_mut().filter(|arg| arg.name() == "append");
        stated.for_each(Arg::remove);
        args.push("append", ["reboot=t".into(), append].join(" ".as_ref()));
    }
    Ok(())
}

/// Whether `kernel` is a bzImage or a vmlinux.
fn is_linux(kernel: &Path) -> bool {
    const SEARCHED: u64 = 64 << 20;
    let has_banner = || {
        let mut start = Vec::new();
        let read = File::open(kernel).and_then(|file| file.take(SEARCHED).read_to_end(&mut start));
        read.is_ok() && memmem::find(&start, b"Linux version ").is_some()
    };
    holds(kernel, (0x202, b"HdrS")) || holds(kernel, (0, b"\x7fELF")) && has_banner()
}
