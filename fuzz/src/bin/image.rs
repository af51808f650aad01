//! Damaged images of every format: mount, walk, write, check and repair.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| xv6fs::fuzzing::image(bytes));
