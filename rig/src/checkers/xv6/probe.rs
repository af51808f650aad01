//! Uses a volume that has just recovered, by adding a file to its root.
//!
//! A mount can leave a perfect disk and still be wrong in memory, say about which inodes are free.
//! That does no damage until the next change.

use faultblk_crash::Failure;
use fs_core::{Credentials, Error, NewNode, Report, Volume};

use super::tree::join;

/// A directory that grows may need a block for the entry and two indirect blocks above it.
const BLOCKS_FOR_A_NAME: u32 = 3;

/// The file that was added, or was refused because the volume is full.
pub(super) struct Probe {
    name: Vec<u8>,
    contents: Option<Vec<u8>>,
}

/// Adds the file and unmounts. `report` is that of fsck on the recovered disk.
pub(super) fn write(volume: &Volume, report: &Report) -> Result<Probe, Failure> {
    let failed = |error| Failure::new("a new file cannot be written").detail(error);
    let usage = volume.usage().map_err(failed)?;
    if usage.inodes - usage.free_inodes != report.used_inodes {
        return Err(
            Failure::new("the mount miscounts its inodes").detail(format_args!(
                "it holds {} to be in use, and the disk has {}",
                usage.inodes - usage.free_inodes,
                report.used_inodes
            )),
        );
    }
    let (root, who) = (volume.root(), &Credentials::ROOT);
    let name = (0..=report.used_inodes + 1)
        .map(|number| format!("p{number}").into_bytes())
        .find(|name| root.lookup(who, name).is_err())
        .unwrap_or_default();
    let file = match root.create(who, &name, NewNode::File, 0o644) {
        Ok(file) => Some(file),
        Err(Error::NoInodes) if usage.free_inodes == 0 => None,
        Err(Error::NoSpace) if usage.free_blocks < BLOCKS_FOR_A_NAME => None,
        // The root directory is as large as the format allows.
        Err(Error::FileTooLarge) => None,
        Err(error) => return Err(failed(error)),
    };
    let mut contents = None;
    if let Some(file) = file {
        let blocks = volume.usage().map_err(failed)?.free_blocks.min(2);
        let bytes = (1..=251).cycle().take((blocks * usage.block_size) as usize);
        let bytes = contents.insert(Vec::from_iter(bytes));
        file.write_all_at(who, 0, bytes).map_err(failed)?;
    }
    volume.unmount().map_err(failed)?;
    Ok(Probe { name, contents })
}

impl Probe {
    /// The file's path in a [`Tree`](super::tree::Tree).
    pub(super) fn path(&self) -> Vec<u8> {
        join(b"", &self.name)
    }

    /// Reads the file back through another mount of the same disk.
    pub(super) fn verify(&self, volume: &Volume) -> Result<(), Failure> {
        let Some(written) = &self.contents else {
            return Ok(());
        };
        let lost = Failure::new("a new file is not kept");
        let mut found = vec![0; written.len() + 1];
        let file = volume.root().lookup(&Credentials::ROOT, &self.name);
        match file.and_then(|file| file.read_at(0, &mut found)) {
            Ok(length) if found[..length] == **written => Ok(()),
            Ok(length) => Err(lost.detail(format_args!("it holds {length} other bytes"))),
            Err(error) => Err(lost.detail(error)),
        }
    }
}
