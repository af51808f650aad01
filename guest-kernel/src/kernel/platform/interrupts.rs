//! Exceptions, which panic, and interrupts, which are only collected.
//!
//! A CPU takes interrupts inside `halt` and `poll` and nowhere else, and these return which lines
//! were raised. So no Rust runs in interrupt context, a spin lock needs no masking, and the red
//! zone and vector registers that the prebuilt `core` uses are never disturbed.

use core::arch::{asm, global_asm};

use spin::Once;
use x86_64::VirtAddr;
use x86_64::registers::control::Cr2;
use x86_64::structures::idt::InterruptDescriptorTable;

use super::memory::Registers;
use super::{cpu, ports};

/// How many lines each CPU has. A line's vector is `FIRST_VECTOR` plus its number.
pub(crate) const LINES: usize = 16;
/// Raised only to end a halt.
const WAKEUP_LINE: usize = 0;
const TIMER_LINE: usize = 1;
/// Raised on CPU 0 when either serial port receives a byte.
pub(crate) const SERIAL_LINE: usize = 2;
/// This line and those above it are for PCI devices.
pub(crate) const FIRST_DEVICE_LINE: usize = 3;

const FIRST_VECTOR: usize = 32;
const SPURIOUS_VECTOR: u8 = 255;
const STUB_BYTES: usize = 16;

const LOCAL_APIC_ADDRESS: usize = 0xfee0_0000;
// SAFETY: these are the addresses of the interrupt controllers on every PC.
const LOCAL_APIC: Registers = unsafe { Registers::at(LOCAL_APIC_ADDRESS, 0x400) };
// SAFETY: as above.
const IO_APIC: Registers = unsafe { Registers::at(0xfec0_0000, 0x20) };

const APIC_ID: usize = 0x20;
const END_OF_INTERRUPT: usize = 0xb0;
const SPURIOUS: usize = 0xf0;
const COMMAND_LOW: usize = 0x300;
const COMMAND_HIGH: usize = 0x310;
const TIMER: usize = 0x320;
const TIMER_COUNT: usize = 0x380;
const TIMER_DIVIDER: usize = 0x3e0;

global_asm!(
    ".balign {stub}",
    "exception_stubs:",
    ".set vector, 0",
    ".rept {first}",
    "    mov edi, offset vector",
    "    mov rsi, rsp",
    "    call {exception}",
    "    .balign {stub}",
    "    .set vector, vector + 1",
    ".endr",
    // RDX gathers the lines, and RAX holds the address of the end-of-interrupt register.
    "line_stubs:",
    ".set line, 0",
    ".rept {lines}",
    "    bts edx, offset line",
    "    mov dword ptr [rax], 0",
    "    iretq",
    "    .balign {stub}",
    "    .set line, line + 1",
    ".endr",
    "spurious_stub:",
    "    iretq",
    ".globl exception_stubs, line_stubs, spurious_stub",
    exception = sym exception,
    stub = const STUB_BYTES,
    first = const FIRST_VECTOR,
    lines = const LINES,
);

unsafe extern "C" {
    static exception_stubs: u8;
    static line_stubs: u8;
    static spurious_stub: u8;
}

extern "C" fn exception(vector: u32, frame: &[u64; 2]) -> ! {
    let has_error_code = matches!(vector, 8 | 10..=14 | 17 | 21);
    let place = frame[usize::from(has_error_code)];
    panic!(
        "CPU exception {vector} at {place:#x}; last page fault at {:#x}",
        Cr2::read_raw()
    )
}

fn descriptor_table() -> InterruptDescriptorTable {
    let stub =
        |first: *const u8, index: usize| VirtAddr::from_ptr(first) + (index * STUB_BYTES) as u64;
    let fatal = |vector| stub(&raw const exception_stubs, vector);
    let mut table = InterruptDescriptorTable::new();
    // SAFETY: each stub is written for its vector, and `cpu::enter` provides stack 0. An exception
    // that has no entry arrives as one of these.
    unsafe {
        table
            .invalid_opcode
            .set_handler_addr(fatal(6))
            .set_stack_index(0);
        table
            .double_fault
            .set_handler_addr(fatal(8))
            .set_stack_index(0);
        table
            .general_protection_fault
            .set_handler_addr(fatal(13))
            .set_stack_index(0);
        table
            .page_fault
            .set_handler_addr(fatal(14))
            .set_stack_index(0);
        for line in 0..LINES {
            table[vector(line) as u8].set_handler_addr(stub(&raw const line_stubs, line));
        }
        table[SPURIOUS_VECTOR].set_handler_addr(stub(&raw const spurious_stub, 0));
    }
    table
}

fn vector(line: usize) -> u32 {
    assert!(line < LINES);
    (FIRST_VECTOR + line) as u32
}

/// Turns on the calling CPU's local APIC, and returns its id.
pub(super) fn enable_on_this_cpu() -> u8 {
    const APIC_ENABLED: u32 = 0x100;
    const DIVIDE_BY_ONE: u32 = 0b1011;
    static TABLE: Once<InterruptDescriptorTable> = Once::new();
    TABLE.call_once(descriptor_table).load();
    LOCAL_APIC.write(SPURIOUS, APIC_ENABLED | u32::from(SPURIOUS_VECTOR));
    LOCAL_APIC.write(TIMER_DIVIDER, DIVIDE_BY_ONE);
    LOCAL_APIC.write(TIMER, vector(TIMER_LINE));
    (LOCAL_APIC.read::<u32>(APIC_ID) >> 24) as u8
}

/// Silences the legacy controllers, and sends IRQs 3 and 4 to `SERIAL_LINE`.
pub(super) fn route_serial_ports() {
    const SELECT: usize = 0;
    const WINDOW: usize = 0x10;
    ports::mask_legacy_interrupts();
    for irq in [3, 4] {
        let entry: u32 = 0x10 + 2 * irq;
        for (register, value) in [
            (entry + 1, cpu::apic_id(0) << 24),
            (entry, vector(SERIAL_LINE)),
        ] {
            IO_APIC.write(SELECT, register);
            IO_APIC.write(WINDOW, value);
        }
    }
}

/// The address and data of the MSI message that raises `line` on `cpu`.
pub(super) fn message(cpu: usize, line: usize) -> (u32, u32) {
    (
        LOCAL_APIC_ADDRESS as u32 | cpu::apic_id(cpu) << 12,
        vector(line),
    )
}

const TO_ALL_OTHERS: u32 = 0xc_4000;

pub(super) fn reset_other_cpus() {
    LOCAL_APIC.write(COMMAND_LOW, TO_ALL_OTHERS | 0x500);
}

pub(super) fn start_other_cpus(page: u8) {
    LOCAL_APIC.write(COMMAND_LOW, TO_ALL_OTHERS | 0x600 | u32::from(page));
}

/// Ends the current or next `halt` on `cpu`.
pub(crate) fn send_wakeup(cpu: usize) {
    LOCAL_APIC.write(COMMAND_HIGH, cpu::apic_id(cpu) << 24);
    LOCAL_APIC.write(COMMAND_LOW, vector(WAKEUP_LINE));
}

/// Interrupts this CPU after a delay, replacing any earlier timer. Returns the delay set: at
/// most about four seconds. QEMU's APIC timer counts nanoseconds.
pub(crate) fn set_timer(nanoseconds: u64) -> u64 {
    let count = nanoseconds.clamp(1, u32::MAX.into());
    LOCAL_APIC.write(TIMER_COUNT, count as u32);
    count
}

/// The lines that were raised, a bit each.
pub(crate) struct Raised(u32);

impl Raised {
    pub(crate) fn timer(&self) -> bool {
        self.0 & 1 << TIMER_LINE != 0
    }

    pub(crate) fn lines(&self) -> impl Iterator<Item = usize> {
        (SERIAL_LINE..LINES).filter(|line| self.0 & 1 << line != 0)
    }
}

macro_rules! with_interrupts {
    ($instruction:literal) => {{
        let mut lines = 0;
        // SAFETY: the stubs use only RAX and RDX, as given here. Without `nostack`, the compiler
        // keeps nothing below the stack pointer, where the CPU pushes its frame.
        unsafe {
            asm!("sti", $instruction, "cli",
                inout("edx") lines, in("rax") LOCAL_APIC_ADDRESS + END_OF_INTERRUPT);
        }
        Raised(lines)
    }};
}

/// Stops the CPU until an interrupt comes.
pub(crate) fn halt() -> Raised {
    with_interrupts!("hlt")
}

/// Takes the interrupts that are waiting.
pub(crate) fn poll() -> Raised {
    with_interrupts!("nop")
}
