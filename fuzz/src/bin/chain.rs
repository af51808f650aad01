//! Virtqueue descriptor chains.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| faultblkd::fuzzing::chain(bytes));
