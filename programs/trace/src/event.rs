//! What the tracer tells the host. Paths are relative to the disk's root, which is `.`.

use std::fmt;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::{Kind, Snapshot};

/// One thing that happened, at one place in the write log.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Event {
    /// The files before the command started.
    Start(Snapshot),
    /// The command printed this, on its standard output or error.
    Output(Vec<u8>),
    Began(Call),
    Ended(Outcome),
    /// The command used something that hides calls from the tracer, such as "io_uring".
    Unseen(String),
    /// The files after the command ended.
    End(Snapshot),
}

/// A system call on the disk's files, or a store to a mapped file.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Call {
    /// Counts from 0, in the order in which calls began.
    pub id: u32,
    /// The name of the thread that made it.
    pub program: String,
    pub name: String,
    pub paths: Vec<String>,
    /// If it syncs a regular file, how many calls did so up to and including it.
    pub sync: Option<u32>,
}

impl fmt::Display for Call {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}({})", self.name, self.paths.join(", "))
    }
}

/// How a call ended.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Outcome {
    pub id: u32,
    pub errno: Option<i32>,
    pub effects: Vec<Effect>,
    /// The disk's writes that the plan failed during the call.
    pub failed_writes: u64,
}

/// A change to the files as the program sees them.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Effect {
    /// A new, empty file has this inode number. One made with `O_TMPFILE` gets no `Link`.
    Create {
        inode: u64,
        kind: Kind,
    },
    Link {
        inode: u64,
        path: String,
    },
    Remove {
        path: String,
    },
    Rename {
        from: String,
        to: String,
    },
    Exchange {
        from: String,
        to: String,
    },
    /// The file has this size, and these of its blocks have new hashes.
    Write {
        inode: u64,
        size: u64,
        blocks: Vec<(u64, u64)>,
    },
    /// These bytes of a file, or a directory's entries, were to be made durable. They are if the
    /// call succeeded.
    Sync {
        inode: u64,
        bytes: Range<u64>,
    },
    SyncAll,
    /// A file's pages were sent to the disk, which makes nothing durable.
    WriteBack {
        inode: u64,
    },
}

impl Effect {
    /// The names that it adds or removes.
    pub fn paths(&self) -> Vec<&str> {
        match self {
            Self::Link { path, .. } | Self::Remove { path } => vec![path],
            Self::Rename { from, to } | Self::Exchange { from, to } => vec![from, to],
            Self::Create { .. }
            | Self::Write { .. }
            | Self::Sync { .. }
            | Self::SyncAll
            | Self::WriteBack { .. } => vec![],
        }
    }
}
