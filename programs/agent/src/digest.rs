//! Hashes a tree, so that states which recover to the same files can share one check.
//!
//! Whatever a check could tell two trees apart by goes in: names in the order in which they are
//! listed, contents and holes, link targets, extended attributes, and all that `statx` gives.
//! Reading leaves access times as they were.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs::File;
use std::hash::Hash;
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use faultblk_host::sparse;
use faultblk_host::text::Printable;
use faultblk_trace::attributes_of;
use rustix::fs::{AtFlags, CWD, Dir, FileType, Mode, OFlags, StatVfsMountFlags, Statx, StatxFlags};
use xxhash_rust::xxh3::Xxh3;

use crate::protocol::Digest;

/// With `names`, each file or directory that has another is left out.
pub(crate) fn of(root: &Path, names: Option<BTreeSet<String>>) -> Digest {
    let mut walk = Walk {
        names,
        written: Xxh3::new(),
        incidental: Xxh3::new(),
        pending: vec![root.into()],
    };
    let mut is_complete = true;
    while let Some(path) = walk.pending.pop() {
        is_complete &= walk.visit(&path).is_ok();
    }
    // A file system that meets damage may turn itself read-only.
    let flags = rustix::fs::statvfs(root).map(|volume| volume.f_flag);
    let is_read_only = flags.is_ok_and(|flags| flags.contains(StatVfsMountFlags::RDONLY));
    let written = walk.written.digest128();
    (written, is_read_only).hash(&mut walk.incidental);
    Digest {
        visible: is_complete.then(|| walk.incidental.digest128()),
        written,
    }
}

struct Walk {
    names: Option<BTreeSet<String>>,
    written: Xxh3,
    /// What can change without a program writing anything.
    incidental: Xxh3,
    pending: Vec<PathBuf>,
}

impl Walk {
    fn visit(&mut self, path: &Path) -> io::Result<()> {
        path.as_os_str().hash(&mut self.written);
        let wanted = StatxFlags::BASIC_STATS | StatxFlags::BTIME;
        let status = rustix::fs::statx(CWD, path, AtFlags::SYMLINK_NOFOLLOW, wanted)?;
        self.add_status(&status);
        attributes_of(path, &path.symlink_metadata()?)?.hash(&mut self.written);
        let open = || rustix::fs::open(path, OFlags::RDONLY | OFlags::NOATIME, Mode::empty());
        match FileType::from_raw_mode(status.stx_mode.into()) {
            FileType::RegularFile => self.add_contents(&open()?.into(), status.stx_size)?,
            FileType::Directory => {
                for entry in Dir::new(open()?)? {
                    let entry = entry?;
                    let name = OsStr::from_bytes(entry.file_name().to_bytes());
                    let is_named = |names: &BTreeSet<_>| {
                        names.contains(&Printable(name.as_bytes()).to_string())
                    };
                    if name != "." && name != ".." && self.names.as_ref().is_none_or(is_named) {
                        self.pending.push(path.join(name));
                    }
                }
            }
            _ => {}
        }
        Ok(())
    }

    fn add_status(&mut self, it: &Statx) {
        let times = [it.stx_mtime, it.stx_ctime, it.stx_btime];
        let times = times.map(|time| (time.tv_sec, time.tv_nsec));
        let identity = (it.stx_ino, it.stx_rdev_major, it.stx_rdev_minor);
        let access = (
            it.stx_mode,
            it.stx_uid,
            it.stx_gid,
            it.stx_attributes.bits(),
        );
        (times, identity, access, it.stx_nlink, it.stx_size).hash(&mut self.written);
        (it.stx_atime.tv_sec, it.stx_atime.tv_nsec, it.stx_blocks).hash(&mut self.incidental);
    }

    /// Holes are skipped, since a sparse file can be far larger than the disk.
    fn add_contents(&mut self, file: &File, size: u64) -> io::Result<()> {
        for extent in sparse::extents(file, 0..size, 1) {
            extent.hash(&mut self.written);
            for chunk in sparse::read(file, extent, 1) {
                self.written.update(&chunk?.1);
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::fs::{FileTimes, Permissions};
    use std::os::unix::fs::{FileExt, PermissionsExt};
    use std::time::SystemTime;

    use super::*;

    #[test]
    fn every_change_that_a_check_could_see_changes_the_digest() {
        let root = tempfile::tempdir().unwrap();
        let path = root.path().join("f");
        let file = File::create(&path).unwrap();
        let old = FileTimes::new().set_modified(SystemTime::UNIX_EPOCH);
        let changes: [&dyn Fn() -> io::Result<()>; 7] = [
            &|| file.write_all_at(b"a", 1 << 40),
            &|| file.write_all_at(b"b", 1 << 40),
            &|| file.set_permissions(Permissions::from_mode(0o400)),
            &|| file.set_times(old),
            &|| file.set_times(FileTimes::new().set_accessed(SystemTime::UNIX_EPOCH)),
            &|| std::fs::hard_link(&path, root.path().join("g")),
            &|| std::fs::rename(&path, root.path().join("h")),
        ];
        let mut seen = vec![of(root.path(), None).visible.unwrap()];
        for change in changes {
            change().unwrap();
            let digest = of(root.path(), None).visible.unwrap();
            assert!(!seen.contains(&digest));
            assert_eq!(
                of(root.path(), None).visible,
                Some(digest),
                "reading changed it"
            );
            seen.push(digest);
        }
        assert_eq!(of(&root.path().join("missing"), None).visible, None);
    }
}
