//! Joins the driver to this machine: virtio's modern PCI transport (4.1), MSI-X, and sleeping.
//! Queue `n` of a disk interrupts CPU `n`, on a line that is the disk's alone.

use guest_kernel::virtio::{Error, Hardware, Register, Width};

use crate::platform::memory::{DmaBuffer, Registers};
use crate::platform::pci::{self, Function, MsixTable};
use crate::platform::{clock, cpu};
use crate::sync::{EventCount, Irq};
use crate::task;

const VIRTIO_VENDOR: u16 = 0x1af4;
/// The transitional and the modern block device.
const BLOCK_DEVICES: [u16; 2] = [0x1001, 0x1042];

const VENDOR_CAPABILITY: u8 = 9;
const COMMON_CONFIGURATION: u8 = 1;
const NOTIFICATIONS: u8 = 2;
const DEVICE_CONFIGURATION: u8 = 4;

pub(crate) fn block_devices() -> impl Iterator<Item = Function> {
    pci::find(VIRTIO_VENDOR, &BLOCK_DEVICES)
}

pub(crate) struct Transport {
    common: Registers,
    device: Registers,
    doorbells: Registers,
    doorbell_stride: usize,
    msix: Option<MsixTable>,
    line: usize,
}

impl Transport {
    pub(crate) fn new(function: Function, line: usize) -> Result<Self, Error> {
        // A capability is its type, then its BAR, offset and length, a long each (4.1.4).
        let field = |capability: u8, index: u8| function.read(capability.wrapping_add(4 * index));
        let structure = |kind: u8| {
            let mut all = function.capabilities(VENDOR_CAPABILITY);
            let found = all
                .find(|&at| (field(at, 0) >> 24) as u8 == kind)
                .and_then(|at| {
                    Some((
                        function.map(field(at, 1) as u8, field(at, 2), field(at, 3))?,
                        at,
                    ))
                });
            found.ok_or(Error::Setup(
                "it has no modern interface; remove disable-modern=on",
            ))
        };
        function.enable();
        let (doorbells, notifications) = structure(NOTIFICATIONS)?;
        Ok(Self {
            common: structure(COMMON_CONFIGURATION)?.0,
            device: structure(DEVICE_CONFIGURATION)?.0,
            doorbells,
            doorbell_stride: field(notifications, 4) as usize,
            msix: function.enable_msix(),
            line,
        })
    }

    fn locate(&self, register: Register) -> (&Registers, usize) {
        match register {
            Register::Common(offset) => (&self.common, offset),
            Register::Device(offset) => (&self.device, offset),
        }
    }

    fn events(&self, queue: u16) -> &'static EventCount {
        &Irq::get(queue.into(), self.line).events
    }
}

impl Hardware for Transport {
    type Memory = DmaBuffer;

    fn allocate(&self, size: usize) -> Option<DmaBuffer> {
        DmaBuffer::new(size)
    }

    fn read(&self, register: Register, width: Width) -> u32 {
        let (registers, offset) = self.locate(register);
        match width {
            Width::Byte => registers.read::<u8>(offset).into(),
            Width::Word => registers.read::<u16>(offset).into(),
            Width::Long => registers.read(offset),
        }
    }

    fn write(&self, register: Register, width: Width, value: u32) {
        let (registers, offset) = self.locate(register);
        match width {
            Width::Byte => registers.write(offset, value as u8),
            Width::Word => registers.write(offset, value as u16),
            Width::Long => registers.write(offset, value),
        }
    }

    fn kick(&self, queue: u16, doorbell: u16) {
        self.doorbells
            .write(usize::from(doorbell) * self.doorbell_stride, queue);
    }

    fn route_interrupt(&self, queue: u16) -> Option<u16> {
        self.msix.as_ref()?.route(queue, queue.into(), self.line)
    }

    fn interrupts(&self) -> u64 {
        (0..cpu::count())
            .map(|cpu| Irq::get(cpu, self.line).interrupts())
            .sum()
    }

    fn cpu(&self) -> usize {
        cpu::index()
    }

    fn now(&self) -> u64 {
        clock::now()
    }

    fn wakeups(&self, queue: u16) -> u32 {
        self.events(queue).count()
    }

    fn sleep(&self, queue: u16, seen: u32, deadline: u64) {
        self.events(queue).sleep(seen, deadline);
    }

    fn wake(&self, queue: u16) {
        self.events(queue).notify();
    }

    fn yield_now(&self) {
        task::yield_now();
    }
}
