//! QEMU commands, machines, consoles and guests.
