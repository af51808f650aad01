//! Puts what the model describes into real files, with pages that the host sends.

use std::collections::{BTreeSet, HashMap};
use std::ffi::OsString;
use std::fs::{self, File, Permissions};
use std::ops::Range;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::{FileExt, PermissionsExt, lchown, symlink};
use std::path::Path;

use anyhow::{Result, ensure};
use faultblk_host::text::unescape;
use faultblk_model::{Attribute, Attributes, BLOCK, Kind, Page, ZEROS};
use rustix::fs::{
    AtFlags, CWD, FallocateFlags, FileType, Mode, Timespec, Timestamps, UTIME_OMIT, XattrFlags,
};

/// Pages are fetched and written so many at a time, and at most so many are kept.
const BATCH: usize = 256;
const MAX_KEPT: usize = 4096;

/// Gives the pages with these hashes, one after another.
pub(crate) type Fetch = Box<dyn Fn(Vec<u64>) -> Result<Vec<u8>>>;

pub(crate) struct PageWriter {
    fetch: Fetch,
    kept: HashMap<u64, Box<[u8]>>,
}

impl PageWriter {
    pub(crate) fn new(fetch: Fetch) -> Self {
        Self {
            fetch,
            kept: HashMap::new(),
        }
    }

    /// Writes the parts of `pages` that lie `within` these bytes, one page to a call, so that the
    /// cache can write each back alone. With `punches`, a page of zeros becomes a hole.
    pub(crate) fn write(
        &mut self,
        file: &File,
        pages: &[(u64, Page)],
        within: Range<u64>,
        punches: bool,
    ) -> Result<()> {
        for batch in pages.chunks(BATCH) {
            self.obtain(batch)?;
            for (number, Page(hash, own)) in batch {
                let start = number.saturating_mul(BLOCK);
                let (from, to) = (
                    start.max(within.start),
                    start.saturating_add(BLOCK).min(within.end),
                );
                let hole = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
                if from >= to
                    || *hash == ZEROS
                        && punches
                        && rustix::fs::fallocate(file, hole, start, BLOCK).is_ok()
                {
                    continue;
                }
                let bytes = own.as_deref().or(self.kept.get(hash).map(|it| &**it));
                let bytes = bytes.unwrap_or(&[0; BLOCK as usize]);
                file.write_all_at(&bytes[(from - start) as usize..(to - start) as usize], from)?;
            }
        }
        Ok(())
    }

    fn obtain(&mut self, pages: &[(u64, Page)]) -> Result<()> {
        if self.kept.len() > MAX_KEPT {
            self.kept.clear();
        }
        let lacks =
            |page: &&Page| page.0 != ZEROS && page.1.is_none() && !self.kept.contains_key(&page.0);
        let wanted = BTreeSet::from_iter(pages.iter().map(|it| &it.1).filter(lacks).map(|it| it.0));
        if !wanted.is_empty() {
            let bytes = (self.fetch)(wanted.iter().copied().collect())?;
            ensure!(
                bytes.len() == wanted.len() * BLOCK as usize,
                "the host sent too few pages"
            );
            self.kept.extend(
                wanted
                    .into_iter()
                    .zip(bytes.chunks(BLOCK as usize).map(Into::into)),
            );
        }
        Ok(())
    }
}

/// A name or a path of the model's, as the kernel takes it.
pub(crate) fn os_name(name: &str) -> OsString {
    OsString::from_vec(unescape(name))
}

/// Makes an empty file of this kind. A regular one is left open.
pub(crate) fn create(path: &Path, kind: Kind, attributes: &Attributes) -> Result<Option<File>> {
    match kind {
        Kind::File => return Ok(Some(File::create_new(path)?)),
        Kind::Directory => fs::create_dir(path)?,
        Kind::Symlink => symlink(OsString::from_vec(attributes.target.clone()), path)?,
        Kind::Special => rustix::fs::mknodat(
            CWD,
            path,
            FileType::from_raw_mode(attributes.mode),
            Mode::empty(),
            0,
        )?,
    }
    Ok(None)
}

pub(crate) fn set(path: &Path, attribute: &Attribute) -> Result<()> {
    // A link in /proc stands for an open file. Any other symbolic link is itself what is meant.
    let follows = path.starts_with("/proc");
    match attribute {
        &Attribute::Owner((user, group)) if follows => {
            std::os::unix::fs::chown(path, Some(user), Some(group))?
        }
        &Attribute::Owner((user, group)) => lchown(path, Some(user), Some(group))?,
        Attribute::Mode(mode) if FileType::from_raw_mode(*mode) == FileType::Symlink => {}
        Attribute::Mode(mode) => fs::set_permissions(path, Permissions::from_mode(mode & 0o7777))?,
        Attribute::Extended(name, Some(value)) => {
            rustix::fs::setxattr(path, os_name(name), value, XattrFlags::empty())?
        }
        Attribute::Extended(name, None) => rustix::fs::removexattr(path, os_name(name))?,
        Attribute::Modified(time) => {
            let times = Timestamps {
                last_access: Timespec {
                    tv_sec: 0,
                    tv_nsec: UTIME_OMIT,
                },
                last_modification: Timespec {
                    tv_sec: time.div_euclid(1_000_000_000),
                    tv_nsec: time.rem_euclid(1_000_000_000),
                },
            };
            let flags = if follows {
                AtFlags::empty()
            } else {
                AtFlags::SYMLINK_NOFOLLOW
            };
            rustix::fs::utimensat(CWD, path, &times, flags)?;
        }
    }
    Ok(())
}

/// Gives the file at `path` all the `wanted` attributes.
pub(crate) fn set_all(path: &Path, wanted: &Attributes) -> Result<()> {
    let metadata = if path.starts_with("/proc") {
        fs::metadata(path)?
    } else {
        fs::symlink_metadata(path)?
    };
    let changes = faultblk_trace::attributes_of(path, &metadata)?.changes_to(wanted);
    changes
        .iter()
        .try_for_each(|attribute| set(path, attribute))
}
