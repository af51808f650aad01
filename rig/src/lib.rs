//! Run guests on a disk that fails on command, explore crashes and measure throughput.
