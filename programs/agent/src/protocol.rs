//! What the host and the guest's agent say to each other.
//!
//! The host sends a [`Request`], and the agent sends [`Message`]s until one is a [`Reply`]. After
//! an [`Upcall`] the agent waits for an [`Answer`], and so does the program that caused it.
//! That is what orders a mark or a line of output exactly against the writes to the disk.

use std::ffi::OsString;
use std::ops::Range;
use std::time::Duration;

use faultblk_trace::{Event, Plan, Snapshot};
use serde::{Deserialize, Serialize};

/// Where our disk is mounted in the guest.
pub const DISK: &str = "/faultblk/disk";

/// The first thing that the host sends.
#[derive(Clone, Serialize, Deserialize)]
pub struct Welcome {
    pub user: User,
    pub file_system: String,
    pub mount_options: String,
    /// Since 1970. The emulated real-time clock gives only whole seconds.
    pub time: Duration,
}

/// Who runs the commands, and in what surroundings.
#[derive(Clone, Serialize, Deserialize)]
pub struct User {
    pub uid: u32,
    pub gid: u32,
    pub groups: Vec<u32>,
    pub umask: u32,
    /// The soft and the hard limit.
    pub open_files: [Option<u64>; 2],
    pub hostname: Bytes,
    pub directory: OsString,
    pub environment: Vec<(OsString, OsString)>,
}

#[derive(Serialize, Deserialize)]
pub enum Request {
    /// Mounts the disk, which recovers it. The reply is `Done` or `NotMounted`.
    Mount,
    /// Makes a new volume's root an empty folder that belongs to the user.
    Claim,
    Sync,
    Unmount,
    /// Runs a command untraced. It sends `Printed`, and the reply is `Ended`.
    Execute(Role, OsString),
    /// Runs the workload under the tracer. The reply is `Ended`.
    Trace(Plan, OsString),
    /// Runs the user's shell. From then on the host sends only [`Input`]. The reply is `Ended`.
    Shell(Promises, Option<Window>),
    Digest,
    Snapshot,
    /// Asks for the bytes of memory in use that the kernel cannot reclaim.
    Memory,
}

#[derive(Serialize, Deserialize)]
pub enum Role {
    Setup,
    Workload,
    Check(Promises),
}

/// What a workload had promised by some moment: its marks, and all that it had printed.
#[derive(Clone, Debug, Default, Hash, Serialize, Deserialize)]
pub struct Promises {
    pub marks: Vec<Bytes>,
    pub output: Bytes,
}

#[derive(Serialize, Deserialize)]
pub enum Message {
    Printed(Stream, Bytes),
    Upcall(Upcall),
    /// What the processes of the setup or the workload are doing. It is sent every few seconds.
    Processes(String),
    Reply(Reply),
}

/// Standard output or standard error.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Stream {
    Out,
    Error,
}

/// What a running command needs of the host.
#[derive(Serialize, Deserialize)]
pub enum Upcall {
    Mark(Bytes),
    Record(Event),
    /// Fails writes to these sectors from now on.
    Fail(Vec<Range<u64>>),
    /// Stops failing them. The answer is how many writes failed.
    Heal,
}

/// Says that the host has done what an [`Upcall`] asked.
#[derive(Serialize, Deserialize)]
pub struct Answer(pub u64);

#[derive(Serialize, Deserialize)]
pub enum Reply {
    Done,
    NotMounted(MountFailure),
    /// With a status as `wait` gives it.
    Ended(i32),
    Digest(Digest),
    Snapshot(Snapshot),
    Memory(u64),
    /// The agent could not do it.
    Error(String),
}

#[derive(Clone, Serialize, Deserialize)]
pub struct MountFailure {
    pub error: String,
    pub kernel_log: String,
}

/// Hashes of all the files on the mounted disk.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Digest {
    /// Of all that a check can see. There is none if something could not be read.
    pub visible: Option<u128>,
    /// Of what a program that only reads leaves unchanged.
    pub written: u128,
}

/// The size of a terminal.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Window {
    pub rows: u16,
    pub columns: u16,
}

/// What the user does at the shell.
#[derive(Serialize, Deserialize)]
pub enum Input {
    Keys(Vec<u8>),
    Resize(Window),
    End,
}

/// Bytes that are usually text. In JSON they are a string if they can be, and else an array.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(from = "Spelling", into = "Spelling")]
pub struct Bytes(pub Vec<u8>);

#[derive(Serialize, Deserialize)]
#[serde(untagged)]
enum Spelling {
    Text(String),
    Raw(Vec<u8>),
}

impl From<Bytes> for Spelling {
    fn from(bytes: Bytes) -> Self {
        String::from_utf8(bytes.0).map_or_else(|error| Self::Raw(error.into_bytes()), Self::Text)
    }
}

impl From<Spelling> for Bytes {
    fn from(spelling: Spelling) -> Self {
        match spelling {
            Spelling::Text(text) => Self(text.into_bytes()),
            Spelling::Raw(bytes) => Self(bytes),
        }
    }
}
