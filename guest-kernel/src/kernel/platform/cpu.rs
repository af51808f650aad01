//! Each CPU's identity and descriptor tables.

use alloc::boxed::Box;
use alloc::vec;
use core::arch::asm;
use core::sync::atomic::{AtomicU8, AtomicUsize, Ordering};

use x86_64::VirtAddr;
use x86_64::instructions::tables::load_tss;
use x86_64::registers::model_specific::GsBase;
use x86_64::structures::gdt::{Descriptor, GlobalDescriptorTable};
use x86_64::structures::tss::TaskStateSegment;

/// Further CPUs stay halted.
pub(crate) const MAX_CPUS: usize = 16;
const EXCEPTION_STACK_BYTES: usize = 32 << 10;

static COUNT: AtomicUsize = AtomicUsize::new(0);
static APIC_IDS: [AtomicU8; MAX_CPUS] = [const { AtomicU8::new(0) }; MAX_CPUS];

/// What GS points to.
#[repr(C)]
pub(super) struct Local {
    index: usize,
    /// While a task runs, the stack pointer to which it yields; zero otherwise.
    pub(super) other_stack: usize,
}

/// The number of CPUs that are running.
pub(crate) fn count() -> usize {
    COUNT.load(Ordering::Acquire)
}

/// The caller's CPU, counted from 0.
pub(crate) fn index() -> usize {
    let index;
    // SAFETY: `enter` pointed GS at a `Local` that lives for ever.
    unsafe { asm!("mov {}, gs:[0]", out(reg) index, options(nostack, readonly, preserves_flags)) };
    index
}

pub(super) fn apic_id(index: usize) -> u32 {
    APIC_IDS[index].load(Ordering::Relaxed).into()
}

/// Sets up the calling CPU as number `index`.
pub(super) fn enter(index: usize, apic_id: u8) {
    GsBase::write(VirtAddr::from_ptr(Box::leak(Box::new(Local {
        index,
        other_stack: 0,
    }))));

    // Exceptions get a stack of their own, so that an overflow can still be reported.
    let stack = vec![0u8; EXCEPTION_STACK_BYTES].leak();
    let state = Box::leak(Box::new(TaskStateSegment::new()));
    state.interrupt_stack_table[0] = VirtAddr::from_ptr(stack.as_ptr_range().end);
    let table = Box::leak(Box::new(GlobalDescriptorTable::new()));
    table.append(Descriptor::kernel_code_segment());
    table.append(Descriptor::kernel_data_segment());
    let selector = table.append(Descriptor::tss_segment(state));
    table.load();
    // SAFETY: the selector is valid in the table just loaded, whose other entries match boot.s.
    unsafe { load_tss(selector) };

    APIC_IDS[index].store(apic_id, Ordering::Relaxed);
    COUNT.fetch_add(1, Ordering::Release);
}
