//! Logs in the dm-log-writes format.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| faultblkd::fuzzing::write_log(bytes));
