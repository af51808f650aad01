//! The files that are mapped for writing, whose changes no call announces.

use std::collections::HashSet;

use faultblk_model::Caller;

use crate::tracee::Tracee;

/// Unmapped files are looked for once there are so many more than the last time.
const SLACK: usize = 16;

#[derive(Clone)]
pub(crate) struct MappedFile {
    pub(crate) inode: u64,
    pub(crate) name: String,
    /// Who mapped it.
    pub(crate) caller: Caller,
}

#[derive(Default)]
pub(crate) struct MappedFiles {
    pub(crate) files: Vec<MappedFile>,
    /// The inode of each file that has been among them.
    pub(crate) ever: HashSet<u64>,
    /// Whether some file has been mapped shared and read-only, and so may become writable.
    pub(crate) has_read_only: bool,
    after_pruning: usize,
}

impl MappedFiles {
    pub(crate) fn add(&mut self, file: MappedFile) {
        self.remove(file.inode);
        self.ever.insert(file.inode);
        self.files.push(file);
    }

    pub(crate) fn remove(&mut self, inode: u64) {
        self.files.retain(|file| file.inode != inode);
    }

    /// From time to time, gives the inodes that no process has mapped. The newest are spared, since
    /// their calls may not have run yet.
    pub(crate) fn unused(&mut self) -> Vec<u64> {
        if self.files.len() < self.after_pruning + SLACK {
            return Vec::new();
        }
        let entries = std::fs::read_dir("/proc").into_iter().flatten().flatten();
        let processes = entries.filter_map(|it| it.file_name().to_str()?.parse().ok());
        let mappings = processes.flat_map(|id| Tracee(id).mappings());
        let used: HashSet<u64> = mappings
            .filter(|it| it.is_shared)
            .map(|it| it.inode)
            .collect();
        let older = self.files[..self.files.len() - SLACK / 2].iter();
        let unused = Vec::from_iter(older.map(|it| it.inode).filter(|it| !used.contains(it)));
        self.after_pruning = self.files.len() - unused.len();
        unused
    }
}
