//! Makes our disk what the user's QEMU command asked its own to be.

use faultblk_vm::Attachment;
use faultblkd::{Config, DeviceOptions};

/// Takes over what the command says of the disk, unless an option of ours says otherwise.
pub(crate) fn follow_command(config: &mut Config, asked: &Attachment, options: &DeviceOptions) {
    let default = DeviceOptions::default();
    config.read_only |= asked.read_only;
    config.physical_block_size = config.physical_block_size.or(asked.physical_block_size);
    if let Some(size) = asked
        .block_size
        .filter(|_| options.block_size == default.block_size)
    {
        config.block_size = size;
    }
    if let Some(serial) = asked
        .serial
        .as_ref()
        .filter(|_| options.serial == default.serial)
    {
        // QEMU shows the guest only the first 20 bytes.
        let fits = |&(at, character): &(usize, char)| at + character.len_utf8() <= 20;
        config.serial = serial
            .char_indices()
            .take_while(fits)
            .map(|(_, c)| c)
            .collect();
    }
}
