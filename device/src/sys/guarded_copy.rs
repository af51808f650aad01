//! A copy that comes up short, instead of killing the process, when a mapped page cannot be had.
//!
//! It touches memory with one machine instruction only, and the SIGBUS handler steps over that
//! instruction when it faults. Only x86-64 has it.

pub(super) use implementation::{IS_SUPPORTED, copy, end_at_fault};

#[cfg(target_arch = "x86_64")]
mod implementation {
    pub(in crate::sys) const IS_SUPPORTED: bool = true;
    /// The length of `rep movsb`.
    const INSTRUCTION: i64 = 2;

    /// Copies, and returns how many bytes are left. The fourth argument arrives in `rcx`, where
    /// the instruction counts down, so the function's own address is the only one that can fault.
    #[unsafe(naked)]
    unsafe extern "sysv64" fn move_bytes(
        to: *mut u8,
        from: *const u8,
        _: usize,
        len: usize,
    ) -> usize {
        std::arch::naked_asm!("rep movsb", "mov rax, rcx", "ret")
    }

    /// Returns whether every byte was copied.
    ///
    /// # Safety
    /// Both ranges must be mapped, and the SIGBUS handler installed.
    pub(in crate::sys) unsafe fn copy(to: *mut u8, from: *const u8, len: usize) -> bool {
        // SAFETY: the caller's promise.
        unsafe { move_bytes(to, from, 0, len) == 0 }
    }

    /// Ends the copy, if that is what faulted, and returns whether it was.
    ///
    /// # Safety
    /// `context` must be what the kernel passed to the running signal handler.
    pub(in crate::sys) unsafe fn end_at_fault(context: *mut libc::ucontext_t) -> bool {
        // SAFETY: the caller's promise.
        let registers = unsafe { &mut (*context).uc_mcontext.gregs };
        let next_instruction = &mut registers[libc::REG_RIP as usize];
        let is_copy = *next_instruction == move_bytes as *const () as i64;
        if is_copy {
            *next_instruction += INSTRUCTION;
        }
        is_copy
    }
}

#[cfg(not(target_arch = "x86_64"))]
mod implementation {
    pub(in crate::sys) const IS_SUPPORTED: bool = false;

    pub(in crate::sys) unsafe fn copy(_: *mut u8, _: *const u8, _: usize) -> bool {
        false
    }

    pub(in crate::sys) unsafe fn end_at_fault(_: *mut libc::ucontext_t) -> bool {
        false
    }
}
