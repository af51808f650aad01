//! The guest's scripts, typed lines and kernel command line.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| guest_kernel::fuzzing::shell_line(bytes));
