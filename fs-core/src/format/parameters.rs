//! The parameters of the xv6 format as people write them: `block=4096,direct=11,double=1`.
//!
//! The same text is a command's `--layout`, a mount option, and the tag that our `mkfs` leaves in a
//! superblock.

use alloc::string::{String, ToString};
use alloc::vec::Vec;
use alloc::{format, vec};
use core::fmt;
use core::str::FromStr;

use super::{Format, Spec, xv6};
use crate::error::{Error, ParseError, Result, require};

/// The keys for the numbers of addresses, by depth of indirection.
const DEPTH_NAMES: [&str; 4] = ["direct", "indirect", "double", "triple"];

const SYNTAX: &str = "a format's name, force, or KEY=VALUE, where the keys are block, direct, \
    indirect, double, triple, inode, name, symlinks, dir-links, magic, links-at, size-at, \
    addresses-at and gap";

/// What the user says about a layout. Whatever is `None` is worked out from the image, or for
/// `mkfs` is as the format has it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct LayoutOptions {
    /// A format's name: the preset that supplies every parameter that is not given.
    pub format: Option<Format>,
    /// `block`: the size of a block in bytes.
    pub block_size: Option<u32>,
    /// `magic`: the number that opens the superblock, or 0 for none.
    pub magic: Option<u32>,
    /// `inode`: the size of an inode in bytes.
    pub inode_size: Option<u32>,
    /// `links-at`: the offset of the link count in an inode.
    pub links_at: Option<u32>,
    /// `size-at`: the offset of the size in an inode.
    pub size_at: Option<u32>,
    /// `addresses-at`: the offset of the first address in an inode.
    pub addresses_at: Option<u32>,
    /// `direct`, `indirect`, `double` and `triple`: how many addresses an inode has of each depth.
    pub addresses: [Option<u32>; 4],
    /// `name`: the longest name in bytes.
    pub max_name: Option<u32>,
    /// `symlinks`: whether type 4 is a symbolic link.
    pub symlinks: Option<bool>,
    /// `dir-links`: whether a directory's link count includes its subdirectories (`counted`), or is
    /// always 1 (`one`).
    pub counts_subdirectories: Option<bool>,
    /// `gap`: for `mkfs`, the blocks to leave unused after the superblock.
    pub gap: Option<u32>,
    /// `force`: use the image even if the layout does not fit it, or it has no log to write through.
    pub force: bool,
}

impl LayoutOptions {
    /// The options that turn `spec`'s preset into `spec`.
    pub(crate) fn describing(spec: &Spec) -> Self {
        fn changed<T: PartialEq>(value: T, stock: T) -> Option<T> {
            (value != stock).then_some(value)
        }
        let number = |value: usize, stock: usize| changed(value as u32, stock as u32);
        let stock = spec.format.spec();
        let mut options = Self {
            format: Some(spec.format),
            block_size: changed(spec.block_size, stock.block_size),
            magic: changed(spec.magic, stock.magic),
            inode_size: number(spec.inode_size, stock.inode_size),
            links_at: number(spec.links_at, stock.links_at),
            size_at: number(spec.size_at, stock.size_at),
            addresses_at: number(spec.addresses_at, spec.size_at + 4),
            addresses: core::array::from_fn(|d| number(spec.addresses[d], stock.addresses[d])),
            max_name: number(spec.max_name, stock.max_name),
            symlinks: changed(spec.symlinks, stock.symlinks),
            counts_subdirectories: changed(spec.counts_subdirectories, true),
            ..Self::default()
        };
        if options.changes_inode() {
            options.addresses[0] = Some(spec.addresses[0] as u32);
        }
        options
    }

    /// Whether these options say anything about an inode's addresses.
    pub(crate) fn gives_addresses(&self) -> bool {
        self.addresses.iter().any(Option::is_some)
    }

    fn changes_inode(&self) -> bool {
        self.gives_addresses()
            || self
                .inode_size
                .or(self.size_at)
                .or(self.addresses_at)
                .is_some()
    }

    /// Changes the parameters of `base` that are given. Unless they are given too, the direct
    /// addresses fill the inode, and the inode grows to hold the addresses.
    pub(crate) fn apply(&self, base: &Spec) -> Result<Spec> {
        let mut spec = *base;
        spec.block_size = self.block_size.unwrap_or(base.block_size);
        if base.format == Format::UfsLog {
            return self.apply_to_ufs(spec);
        }
        // The cap keeps sums of hostile values from overflowing. No valid value comes near it.
        let or = |given: Option<u32>, base| given.map_or(base, |n| n.min(1 << 16) as usize);
        spec.magic = self.magic.unwrap_or(base.magic);
        spec.links_at = or(self.links_at, base.links_at);
        spec.size_at = or(self.size_at, base.size_at);
        spec.addresses_at = or(self.addresses_at, base.addresses_at.max(spec.size_at + 4));
        spec.addresses = core::array::from_fn(|d| or(self.addresses[d], base.addresses[d]));
        spec.inode_size = or(self.inode_size, base.inode_size);
        if self.changes_inode() && self.addresses[0].is_none() {
            let indirect: usize = spec.addresses[1..].iter().sum();
            spec.addresses[0] = spec.address_room().saturating_sub(indirect);
        }
        if self.inode_size.is_none() && spec.address_count() > spec.address_room() {
            spec.inode_size = (spec.addresses_at + 4 * spec.address_count()).next_power_of_two();
        }
        spec.max_name = or(self.max_name, base.max_name);
        spec.symlinks = self.symlinks.unwrap_or(base.symlinks);
        spec.counts_subdirectories = self
            .counts_subdirectories
            .unwrap_or(base.counts_subdirectories);
        xv6::checked(spec)
    }

    fn apply_to_ufs(&self, spec: Spec) -> Result<Spec> {
        let allowed = Self {
            format: self.format.and(Some(Format::UfsLog)),
            block_size: self.block_size,
            force: self.force,
            ..Self::default()
        };
        let error = Error::Geometry("the block size is the only parameter of ufs-log");
        require(*self == allowed, error)?;
        let error = Error::Geometry("ufs-log has blocks of 4096 or 8192 bytes");
        require(super::ufs::BLOCK_SIZES.contains(&spec.block_size), error).map(|()| spec)
    }

    /// Takes in one word, such as `direct=11`. Returns `None` if it is not valid.
    pub(crate) fn set(&mut self, word: &str) -> Option<()> {
        let word = word.to_ascii_lowercase();
        let (key, value) = word.split_once('=').unwrap_or((&word, ""));
        let (key, value) = (key.trim(), value.trim());
        let count = || value.parse().ok();
        let bytes = || u32::try_from(faultblk_units::parse_size(value).ok()?).ok();
        match (key, value) {
            ("", "") => {}
            ("force", "") => self.force = true,
            ("symlinks", "" | "yes" | "on" | "true" | "1") => self.symlinks = Some(true),
            ("symlinks", "no" | "off" | "false" | "0") => self.symlinks = Some(false),
            ("dir-links", "counted") => self.counts_subdirectories = Some(true),
            ("dir-links", "one" | "1") => self.counts_subdirectories = Some(false),
            ("format", name) | (name, "") => self.format = Some(name.parse().ok()?),
            ("magic", "none") => self.magic = Some(0),
            ("magic", _) => {
                let hex = |digits| u32::from_str_radix(digits, 16).ok();
                self.magic = Some(value.strip_prefix("0x").map_or_else(count, hex)?);
            }
            ("block", _) => self.block_size = Some(bytes()?),
            ("inode", _) => self.inode_size = Some(bytes()?),
            ("links-at", _) => self.links_at = Some(count()?),
            ("size-at", _) => self.size_at = Some(count()?),
            ("addresses-at", _) => self.addresses_at = Some(count()?),
            ("name", _) => self.max_name = Some(count()?),
            ("gap", _) => self.gap = Some(count()?),
            _ => self.addresses[DEPTH_NAMES.iter().position(|&name| name == key)?] = Some(count()?),
        }
        Some(())
    }
}

impl FromStr for LayoutOptions {
    type Err = ParseError;

    fn from_str(text: &str) -> core::result::Result<Self, ParseError> {
        let mut options = Self::default();
        for word in text.split(',').map(str::trim) {
            let invalid = || ParseError::new("layout parameter", word, SYNTAX);
            options.set(word).ok_or_else(invalid)?;
        }
        Ok(options)
    }
}

impl fmt::Display for LayoutOptions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let number = |(key, value): (&str, Option<u32>)| Some(format!("{key}={}", value?));
        let either =
            |value: Option<bool>, yes: &str, no| Some(String::from(if value? { yes } else { no }));
        let mut words = vec![
            self.format.as_ref().map(Format::to_string),
            self.magic.map(|magic| format!("magic={magic:#x}")),
        ];
        let fields = [
            ("block", self.block_size),
            ("inode", self.inode_size),
            ("links-at", self.links_at),
            ("size-at", self.size_at),
            ("addresses-at", self.addresses_at),
        ];
        let numbers = fields
            .into_iter()
            .chain(DEPTH_NAMES.into_iter().zip(self.addresses));
        words.extend(
            numbers
                .chain([("name", self.max_name), ("gap", self.gap)])
                .map(number),
        );
        words.extend([
            either(self.symlinks, "symlinks", "symlinks=no"),
            either(
                self.counts_subdirectories,
                "dir-links=counted",
                "dir-links=one",
            ),
            self.force.then(|| "force".into()),
        ]);
        f.pad(&Vec::from_iter(words.into_iter().flatten()).join(","))
    }
}
