//! Mount options, and their spelling as text.

use core::str::FromStr;

use crate::error::ParseError;
use crate::format::LayoutOptions;

/// How to mount a volume. As text, the switches are separated by commas: `ro,atime`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct MountOptions {
    /// `ro`: never write. A committed log is replayed in memory.
    pub read_only: bool,
    /// `nolog`: write blocks straight home, so that a crash can corrupt the volume.
    pub no_log: bool,
    /// `noflush`: never flush, so that a device with a volatile cache can corrupt the volume.
    pub no_flush: bool,
    /// `lazy`: commit only when the log fills, or on sync or unmount.
    pub lazy: bool,
    /// `atime`: record the time of each read, where the format can.
    pub atime: bool,
    /// The size of the buffer cache. It is raised to the least that the volume's log needs.
    pub cache_blocks: Option<usize>,
    /// Any other word, such as `direct=11` or `force`: how to read the volume.
    pub layout: LayoutOptions,
}

impl FromStr for MountOptions {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let mut options = Self::default();
        for word in text.split(',').map(str::trim) {
            match word.to_ascii_lowercase().as_str() {
                "" => {}
                "ro" => options.read_only = true,
                "rw" => options.read_only = false,
                "nolog" => options.no_log = true,
                "noflush" => options.no_flush = true,
                "lazy" => options.lazy = true,
                "atime" => options.atime = true,
                _ if options.layout.set(word).is_some() => {}
                _ => {
                    let choices = "ro, rw, nolog, noflush, lazy or atime, or part of a layout";
                    return Err(ParseError::new("mount option", word, choices));
                }
            }
        }
        Ok(options)
    }
}
