//! A shared mapping of the image whose failures are values, not signals.
//!
//! The kernel raises SIGBUS when a mapped page cannot be had: the file shrank, the host's disk is
//! full, a read failed. The mapping is touched by one machine instruction only, and a handler
//! steps over that instruction when it faults, so the copy just comes up short. Any other SIGBUS
//! goes to whoever handled it before.

use std::fs::File;
use std::ptr;

use rustix::mm::{MapFlags, ProtFlags, mmap, munmap};

use super::Segment;

pub(crate) struct Mapping {
    start: *mut u8,
    len: usize,
    writable: bool,
}

// SAFETY: the bytes are only ever copied, which may race as `pread` and `pwrite` may.
unsafe impl Send for Mapping {}
// SAFETY: as above.
unsafe impl Sync for Mapping {}

impl Mapping {
    /// Maps the first `len` bytes, unless the host refuses or this CPU has no guard.
    pub(crate) fn new(file: &File, len: usize, writable: bool) -> Option<Self> {
        if !guard::install() {
            return None;
        }
        let write = if writable {
            ProtFlags::WRITE
        } else {
            ProtFlags::empty()
        };
        // SAFETY: the kernel chooses the address, so nothing is replaced.
        let start = unsafe {
            mmap(
                ptr::null_mut(),
                len,
                ProtFlags::READ | write,
                MapFlags::SHARED,
                file,
                0,
            )
        };
        Some(Self {
            start: start.ok()?.cast(),
            len,
            writable,
        })
    }

    /// Fills `to` from `offset`. Returns whether all of it could be read.
    pub(crate) fn read(&self, offset: usize, to: Segment) -> bool {
        // SAFETY: both ranges are mapped, and the guard is installed.
        unsafe { guard::copy(to.start(), self.at(offset, to.len()), to.len()) }
    }

    /// Stores `from` at `offset`. Returns whether all of it could be written.
    pub(crate) fn write(&self, offset: usize, from: Segment) -> bool {
        // SAFETY: as in `read`, and the mapping is writable.
        self.writable
            && unsafe { guard::copy(self.at(offset, from.len()), from.start(), from.len()) }
    }

    /// Asks the CPU to start loading from `offset`. It never faults.
    pub(crate) fn prefetch(&self, offset: usize) {
        guard::prefetch(self.start.wrapping_add(offset));
    }

    fn at(&self, offset: usize, len: usize) -> *mut u8 {
        assert!(offset <= self.len && len <= self.len - offset);
        self.start.wrapping_add(offset)
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: the mapping is ours, and no pointer into it outlives a call.
        let _ = unsafe { munmap(self.start.cast(), self.len) };
    }
}

#[cfg(target_arch = "x86_64")]
mod guard {
    use std::arch::x86_64::{_MM_HINT_T1, _mm_prefetch};
    use std::ffi::{c_int, c_void};
    use std::sync::OnceLock;
    use std::{mem, ptr};

    /// The length of `rep movsb`.
    const INSTRUCTION: i64 = 2;

    static PREVIOUS: OnceLock<Option<libc::sigaction>> = OnceLock::new();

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

    /// # Safety
    /// Both ranges must be mapped, and `install` must have succeeded.
    pub(super) unsafe fn copy(to: *mut u8, from: *const u8, len: usize) -> bool {
        // SAFETY: the caller's promise.
        unsafe { move_bytes(to, from, 0, len) == 0 }
    }

    pub(super) fn prefetch(address: *const u8) {
        // SAFETY: a prefetch accepts any address, and every x86-64 has it.
        unsafe { _mm_prefetch::<_MM_HINT_T1>(address.cast()) }
    }

    pub(super) fn install() -> bool {
        // SAFETY: all zeros is a valid `sigaction`, and the handler is safe at any moment.
        let install = || unsafe {
            let (mut action, mut previous): (libc::sigaction, _) = (mem::zeroed(), mem::zeroed());
            action.sa_sigaction = on_bus_error as *const () as usize;
            action.sa_flags = libc::SA_SIGINFO | libc::SA_ONSTACK;
            (libc::sigaction(libc::SIGBUS, &action, &mut previous) == 0).then_some(previous)
        };
        PREVIOUS.get_or_init(install).is_some()
    }

    extern "C" fn on_bus_error(signal: c_int, info: *mut libc::siginfo_t, context: *mut c_void) {
        type Handler = extern "C" fn(c_int, *mut libc::siginfo_t, *mut c_void);
        // SAFETY: with SA_SIGINFO the kernel passes the interrupted thread's registers.
        let registers = unsafe { &mut (*context.cast::<libc::ucontext_t>()).uc_mcontext.gregs };
        let next_instruction = &mut registers[libc::REG_RIP as usize];
        if *next_instruction == move_bytes as *const () as i64 {
            *next_instruction += INSTRUCTION;
            return;
        }
        // SAFETY: the previous action is used as its own flags describe it, and `sigaction`,
        // `signal` and `raise` may be called in a handler.
        unsafe {
            match PREVIOUS.get() {
                Some(Some(previous)) if previous.sa_flags & libc::SA_SIGINFO != 0 => {
                    mem::transmute::<usize, Handler>(previous.sa_sigaction)(signal, info, context);
                    return;
                }
                Some(Some(previous)) => _ = libc::sigaction(signal, previous, ptr::null_mut()),
                _ => _ = libc::signal(signal, libc::SIG_DFL),
            }
            libc::raise(signal);
        }
    }
}

#[cfg(not(target_arch = "x86_64"))]
mod guard {
    pub(super) fn install() -> bool {
        false
    }

    pub(super) unsafe fn copy(_: *mut u8, _: *const u8, _: usize) -> bool {
        false
    }

    pub(super) fn prefetch(_: *const u8) {}
}

#[cfg(all(test, target_arch = "x86_64"))]
mod tests {
    use super::*;

    #[test]
    fn a_page_that_is_gone_fails_the_copy() {
        let file = tempfile::tempfile().unwrap();
        file.set_len(8192).unwrap();
        let mapping = Mapping::new(&file, 8192, true).unwrap();
        let mut bytes = [7; 8192];
        assert!(mapping.write(0, bytes.as_mut_slice().into()));
        file.set_len(4096).unwrap();
        assert!(!mapping.read(0, bytes.as_mut_slice().into()));
        assert!(!mapping.write(0, bytes.as_mut_slice().into()));
        assert!(mapping.read(0, bytes[..4096].as_mut().into()));
    }
}
