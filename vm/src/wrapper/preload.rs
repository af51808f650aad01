//! A shared object that sends a QEMU which was called by its path to our stand-in.
//!
//! This is a crate of its own, which `build.rs` compiles. The dynamic loader runs `redirect` in
//! each program that a wrapper starts, before that program's `main`. In any but QEMU it does nothing.

#![no_std]

use core::ffi::{c_char, c_int};

const PATH_MAX: usize = 4096;

#[link(name = "c")]
unsafe extern "C" {
    fn getenv(name: *const c_char) -> *const c_char;
    fn readlink(path: *const c_char, buffer: *mut u8, size: usize) -> isize;
    fn calloc(count: usize, size: usize) -> *mut *const c_char;
    fn execv(path: *const c_char, argv: *const *const c_char) -> c_int;
    fn abort() -> !;
}

#[used]
#[unsafe(link_section = ".init_array")]
static CONSTRUCTOR: unsafe extern "C" fn(c_int, *const *const c_char) = redirect;

/// Runs `$FAULTBLK_STAND_IN PROGRAM ARGUMENTS...` if this program is QEMU.
///
/// # Safety
///
/// `argv` must hold `argc` strings, as it does when glibc calls a constructor.
unsafe extern "C" fn redirect(argc: c_int, argv: *const *const c_char) {
    let mut program = [0; PATH_MAX + 1];
    // SAFETY: the names are C strings, and the buffer is larger than the size that is given.
    let (stand_in, len) = unsafe {
        let len = readlink(c"/proc/self/exe".as_ptr(), program.as_mut_ptr(), PATH_MAX);
        (getenv(c"FAULTBLK_STAND_IN".as_ptr()), len)
    };
    let path = program.get(..len as usize).unwrap_or_default();
    let name = path.rsplit(|&byte| byte == b'/').next().unwrap_or_default();
    if stand_in.is_null() || argc < 1 || !(name.starts_with(b"qemu-system-") || name == b"qemu-kvm")
    {
        return;
    }
    // SAFETY: the new list has room for one more word than `argv` and for a null, which calloc wrote.
    unsafe {
        let words = calloc(argc as usize + 2, size_of::<*const c_char>());
        if !words.is_null() {
            words.add(1).copy_from(argv, argc as usize);
            words.write(stand_in);
            words.add(1).write(program.as_ptr().cast());
            execv(stand_in, words);
        }
    }
}

#[panic_handler]
fn panic(_: &core::panic::PanicInfo) -> ! {
    // SAFETY: `abort` has no preconditions.
    unsafe { abort() }
}
