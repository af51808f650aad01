//! Fault rules and rule files.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| faultblkd::fuzzing::rule(bytes));
