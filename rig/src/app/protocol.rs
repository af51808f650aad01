//! What the host and the guest's agent say to each other.
//!
//! The host sends a [`Request`], and the agent sends [`Message`]s until one is a [`Reply`]. After
//! a [`Call`] the agent waits for an [`Answer`], and so does the program that caused the call.
//! That is what orders a mark or a line of output exactly against the writes to the disk.

use std::ffi::OsString;
use std::ops::Range;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::promises::Promises;
use super::trace::{Event, Plan, Snapshot};

/// Where our disk is mounted in the guest.
pub(super) const DISK: &str = "/faultblk/disk";
/// Where the agent takes marks in the guest.
pub(super) const MARK_SOCKET: &str = "/faultblk/run/mark";
/// A mark reaches the check as a variable too, and Linux limits those.
pub(super) const MAX_MARK: usize = 64 << 10;

/// The first thing that the host sends.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Welcome {
    pub(super) user: User,
    pub(super) file_system: String,
    pub(super) mount_options: String,
    /// Since 1970. The emulated real-time clock gives only whole seconds.
    pub(super) time: Duration,
}

/// Who runs the commands, and in what surroundings.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct User {
    pub(super) uid: u32,
    pub(super) gid: u32,
    pub(super) groups: Vec<u32>,
    pub(super) umask: u32,
    /// The soft and the hard limit.
    pub(super) open_files: [Option<u64>; 2],
    pub(super) hostname: Bytes,
    pub(super) directory: OsString,
    pub(super) environment: Vec<(OsString, OsString)>,
}

#[derive(Serialize, Deserialize)]
pub(super) enum Request {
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
pub(super) enum Role {
    Setup,
    Workload,
    Check(Promises),
}

#[derive(Serialize, Deserialize)]
pub(super) enum Message {
    Printed(Stream, Bytes),
    Call(Call),
    /// What the processes of the setup or the workload are doing. It is sent every few seconds.
    Processes(String),
    Reply(Reply),
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Stream {
    Out,
    Error,
}

#[derive(Serialize, Deserialize)]
pub(super) enum Call {
    Mark(Bytes),
    Record(Event),
    /// Fails writes to these sectors from now on.
    Fail(Vec<Range<u64>>),
    /// Stops failing them. The answer is how many writes failed.
    Heal,
}

/// Says that the host has done what a [`Call`] asked.
#[derive(Serialize, Deserialize)]
pub(super) struct Answer(pub(super) u64);

#[derive(Serialize, Deserialize)]
pub(super) enum Reply {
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
pub(super) struct MountFailure {
    pub(super) error: String,
    pub(super) kernel_log: String,
}

/// Hashes of all the files on the mounted disk.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Digest {
    /// Of all that a check can see. There is none if something could not be read.
    pub(super) visible: Option<u128>,
    /// Of what a program that only reads leaves unchanged.
    pub(super) written: u128,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Window {
    pub(super) rows: u16,
    pub(super) columns: u16,
}

/// What the user does at the shell.
#[derive(Serialize, Deserialize)]
pub(super) enum Input {
    Keys(Bytes),
    Resize(Window),
    End,
}

/// Bytes that are usually text. In JSON they are a string if they can be, and else an array.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(from = "Spelling", into = "Spelling")]
pub(super) struct Bytes(pub(super) Vec<u8>);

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
