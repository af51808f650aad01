//! The devices on fixed I/O ports: serial lines, the real-time clock, and QEMU's own.

use spin::mutex::SpinMutex;
use x86_64::instructions::hlt;
use x86_64::instructions::port::{Port, PortRead, PortWrite};

fn read<T: PortRead>(port: u16) -> T {
    // SAFETY: none of this module's devices is ever told to touch memory.
    unsafe { Port::new(port).read() }
}

fn write<T: PortWrite>(port: u16, value: T) {
    // SAFETY: as for `read`.
    unsafe { Port::new(port).write(value) }
}

/// A 16550 UART. Its FIFO is left off, since turning it on would discard input that came early.
#[derive(Clone, Copy)]
pub(crate) struct Uart(u16);

impl Uart {
    pub(crate) const COM1: Self = Self(0x3f8);
    pub(crate) const COM2: Self = Self(0x2f8);

    const INTERRUPT_ENABLE: u16 = 1;
    const LINE_CONTROL: u16 = 3;
    const MODEM_CONTROL: u16 = 4;
    const LINE_STATUS: u16 = 5;

    /// Sets eight data bits and an interrupt on input. Returns whether the port exists.
    pub(crate) fn start(self) -> bool {
        write(self.0 + Self::LINE_CONTROL, 0x03u8);
        write(self.0 + Self::MODEM_CONTROL, 0x0bu8);
        write(self.0 + Self::INTERRUPT_ENABLE, 0x01u8);
        self.status() != 0xff
    }

    pub(crate) fn try_receive(self) -> Option<u8> {
        (self.status() & 0x01 != 0).then(|| read(self.0))
    }

    /// Returns false if the last byte has not left yet.
    pub(crate) fn try_send(self, byte: u8) -> bool {
        let ready = self.status() & 0x20 != 0;
        if ready {
            write(self.0, byte);
        }
        ready
    }

    fn status(self) -> u8 {
        read(self.0 + Self::LINE_STATUS)
    }
}

pub(super) fn mask_legacy_interrupts() {
    write(0x21, 0xffu8);
    write(0xa1, 0xffu8);
}

/// How many CPUs the machine has, from QEMU's firmware configuration.
pub(super) fn cpu_count() -> usize {
    const FW_CFG_NB_CPUS: u16 = 5;
    write(0x510, FW_CFG_NB_CPUS);
    u16::from_le_bytes([read(0x511), read(0x511)]).into()
}

/// Reads the real-time clock: century, year, month, day, hour, minute and second.
pub(crate) fn read_rtc() -> [u8; 7] {
    static SELECTED: SpinMutex<()> = SpinMutex::new(());
    let _guard = SELECTED.lock();
    let fields = || {
        [0x32u8, 9, 8, 7, 4, 2, 0].map(|register| {
            write(0x70, register);
            let digits: u8 = read(0x71);
            (digits >> 4) * 10 + (digits & 0xf)
        })
    };
    // Of two readings that differ, the clock ticked during one; it will not during a third.
    let (first, second) = (fields(), fields());
    if first == second { first } else { fields() }
}

/// Ends QEMU, whose own status becomes `2 * status + 1`.
pub(crate) fn exit(status: u8) -> ! {
    write(0xf4, u32::from(status));
    // With no isa-debug-exit device, switch off through ACPI, where q35's firmware puts it.
    write(0x604, 0x2000u16);
    loop {
        hlt();
    }
}
