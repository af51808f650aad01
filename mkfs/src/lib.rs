//! Makes, checks, inspects, edits and mounts xv6 images on the host.
//!
//! The file system itself is [`fs_core`]. This crate runs it on a locked file, and holds the
//! `xv6fs` command line.
//!
//! ```
//! use xv6fs::{Access, Image, Recipe};
//!
//! let folder = tempfile::tempdir()?;
//! let path = folder.path().join("fs.img");
//! xv6fs::make(&path, &Recipe::default())?;
//!
//! let image = Image::open(&path, Access::Write)?;
//! image.write("/greeting", b"hello")?;
//! image.close()?;
//!
//! assert!(xv6fs::check(&path)?.is_clean());
//! assert_eq!(Image::open(&path, Access::Read)?.read("/greeting")?, b"hello");
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

pub mod cli;
mod error;
mod export;
mod file;
mod fuse;
#[cfg(any(test, feature = "fuzzing"))]
#[doc(hidden)]
pub mod fuzzing;
mod host;
mod image;
mod import;
mod interrupt;
mod make;
mod tree;
mod undo;

pub use error::Error;
pub use file::Access;
pub use image::{Entry, Image, check, check_unlocked};
pub use make::{Recipe, make};

/// Reads a number of bytes such as `4096`, `64K`, `10MiB` or `1.5 GB`.
pub fn parse_size(text: &str) -> Result<u64, String> {
    faultblk_units::parse_size(text).map_err(|error| error.to_string())
}
