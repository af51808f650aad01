//! What a QEMU machine offers a disk. To teach us a new machine, add a row to [`MACHINES`].

/// How a virtio device is attached to its machine.
#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
#[non_exhaustive]
pub enum Transport {
    /// virtio-pci
    Pci,
    /// virtio-mmio
    Mmio,
}

/// The virtio-mmio slots of a machine. Slot N is the bus `virtio-mmio-bus.N`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Slots {
    None,
    /// This many, which Linux finds from slot 0 upwards.
    Ascending(u32),
    /// This many, which Linux finds from the last slot downwards.
    Descending(u32),
    /// Their number depends on the machine's options, so QEMU must pick one.
    Variable,
}

/// What boots a machine that has no `-kernel`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Firmware {
    /// A PC BIOS, which prefers some kinds of disk to others.
    Bios,
    /// A BIOS that keeps its buffers in its own image, which a back end cannot map.
    RomOnly,
    Other,
}

#[derive(Debug)]
pub(crate) struct Machine {
    /// What follows `qemu-system-` in the program's name.
    targets: &'static [&'static str],
    /// The name, or its start up to a hyphen. An empty one stands for no `-machine` at all.
    names: &'static [&'static str],
    /// The memory that it has without `-m`, in MiB.
    pub(crate) memory_mib: u64,
    /// The interface of a `-drive` that has no `if=`.
    pub(crate) interface: &'static str,
    /// Where a disk goes if the command shows no preference. `None` means that it has no bus.
    pub(crate) transport: Option<Transport>,
    pub(crate) slots: Slots,
    pub(crate) firmware: Firmware,
}

const X86: &[&str] = &["x86_64", "i386", "amd64"];
const ARM: &[&str] = &["aarch64", "arm", "arm64", "armel", "armhf"];
const RISCV: &[&str] = &["riscv64", "riscv32"];

/// What is assumed of a machine that has no row.
const OTHER: Machine = Machine {
    targets: &[],
    names: &[],
    memory_mib: 128,
    interface: "ide",
    transport: Some(Transport::Pci),
    slots: Slots::None,
    firmware: Firmware::Other,
};
const MMIO: Option<Transport> = Some(Transport::Mmio);

/// The first row that matches wins. A row with no names matches any machine of its targets.
#[rustfmt::skip]
const MACHINES: &[Machine] = &[
    Machine { targets: X86, names: &["", "pc", "q35"], firmware: Firmware::Bios, ..OTHER },
    Machine { targets: X86, names: &["microvm"], transport: MMIO, slots: Slots::Variable, firmware: Firmware::RomOnly, ..OTHER },
    Machine { targets: X86, names: &["isapc"], transport: None, ..OTHER },
    Machine { targets: &["x86_64-microvm"], transport: MMIO, slots: Slots::Variable, firmware: Firmware::RomOnly, ..OTHER },
    Machine { targets: RISCV, names: &["virt"], interface: "virtio", transport: MMIO, slots: Slots::Descending(8), ..OTHER },
    Machine { targets: RISCV, transport: None, ..OTHER },
    Machine { targets: ARM, names: &["virt"], interface: "virtio", slots: Slots::Ascending(32), ..OTHER },
    Machine { targets: ARM, names: &["vexpress"], transport: MMIO, slots: Slots::Ascending(4), ..OTHER },
    Machine { targets: ARM, names: &["xlnx-versal-virt"], transport: MMIO, slots: Slots::Descending(8), ..OTHER },
    Machine { targets: ARM, names: &["sbsa-ref"], memory_mib: 1024, ..OTHER },
    Machine { targets: ARM, names: &["versatilepb", "versatileab", "realview-eb", "realview-pbx"], interface: "scsi", ..OTHER },
    Machine { targets: ARM, transport: None, ..OTHER },
    Machine { targets: &["loongarch64", "loong64"], interface: "virtio", ..OTHER },
];

impl Machine {
    /// The row for `-machine name` in the QEMU whose file is called `program`.
    pub(crate) fn find(program: &str, name: &str) -> &'static Self {
        let target = program.strip_prefix("qemu-system-");
        let target = target.unwrap_or(std::env::consts::ARCH);
        let is_named = |row: &&str| {
            let rest = name.strip_prefix(row);
            rest.is_some_and(|rest| rest.is_empty() || rest.starts_with('-'))
        };
        let matches = |row: &&Self| {
            row.targets.contains(&target)
                && (row.names.is_empty() || row.names.iter().any(is_named))
        };
        MACHINES.iter().find(matches).unwrap_or(&OTHER)
    }
}
