//! What goes into a ring of either layout, and what comes out.

/// One buffer of a request. The layouts differ in how they link buffers into a chain.
#[derive(Clone, Copy)]
pub(crate) struct Descriptor {
    pub(crate) address: u64,
    pub(crate) length: u32,
    pub(crate) flags: u16,
}

impl Descriptor {
    pub(crate) const BYTES: usize = 16;
    pub(crate) const NEXT: u16 = 1;
    pub(crate) const DEVICE_WRITES: u16 = 2;
    pub(crate) const INDIRECT: u16 = 4;

    /// Both layouts have the address and the length first, and then two words of their own.
    pub(super) fn encode(self, [first, second]: [u16; 2]) -> [u8; Self::BYTES] {
        let mut bytes = [0; Self::BYTES];
        bytes[..8].copy_from_slice(&self.address.to_le_bytes());
        bytes[8..12].copy_from_slice(&self.length.to_le_bytes());
        bytes[12..14].copy_from_slice(&first.to_le_bytes());
        bytes[14..].copy_from_slice(&second.to_le_bytes());
        bytes
    }
}

/// The device's report of a finished chain. Neither field has been checked.
pub(crate) struct Used {
    pub(crate) head: u32,
    /// The bytes written into the chain, which a packed ring may leave out.
    pub(crate) length: Option<u32>,
}
