//! What can go wrong, always reported as a place and a cause.

use std::fmt::Display;
use std::io;

use faultblk_units::RoundedSize;

pub(crate) type Result<T, E = Error> = std::result::Result<T, E>;

/// A failure, which displays as the file concerned and the cause.
#[derive(Debug, thiserror::Error)]
#[error("{place}: {cause}")]
pub struct Error {
    place: String,
    pub(crate) cause: Cause,
}

impl Error {
    /// Whether the image is at fault, rather than the request or the host.
    pub(crate) fn is_damage(&self) -> bool {
        matches!(
            self.cause,
            Cause::Volume(fs_core::Error::Corrupt { .. })
                | Cause::BadName
                | Cause::Revisited
                | Cause::SharedBlocks
        )
    }
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Cause {
    #[error(transparent)]
    Host(#[from] io::Error),
    #[error("{0}{advice}", advice = advice(.0))]
    Volume(#[from] fs_core::Error),
    #[error("it has no log to write through, so it is read-only; --force writes without one")]
    NoLog,
    #[error("file too large: {0}; give --layout")]
    Undetermined(fs_core::Undetermined),
    #[error("cannot save the undo file: {0}; give another with --undo, or --no-undo")]
    CannotSaveUndo(io::Error),
    #[error("not an undo file of this release, or a damaged one")]
    NotUndo,
    #[error("this undo file is for a larger image")]
    OtherImage,
    #[error(
        "the image is not as that repair left it, so undoing it could lose files; --force insists"
    )]
    ChangedSinceRepair,
    #[error("in use by another program, such as faultblkd or xv6fs mount; stop that one first")]
    InUse,
    #[error("interrupted")]
    Interrupted,
    #[error("neither a regular file nor a block device")]
    NotADisk,
    #[error("{0}; give --force to overwrite it")]
    NotAnImage(fs_core::Error),
    #[error("{0}; give a larger {1}")]
    TooSmall(fs_core::Error, &'static str),
    #[error("the device is smaller than the {0} asked for")]
    SmallDevice(RoundedSize),
    #[error("an earlier file takes the same name in the image")]
    SameName,
    #[error("this is the image itself")]
    TheImage,
    #[error("not a regular file")]
    NotAFile,
    #[error("has no name of its own, so it cannot be replaced or removed")]
    Nameless,
    #[error("larger than {0}, the most that is read into memory")]
    TooLargeToRead(RoundedSize),
    #[error("more than {0} directories deep")]
    TooDeep(usize),
    #[error("no file may have this name; run xv6fs fsck")]
    BadName,
    #[error("a second way into the same directory; run xv6fs fsck")]
    Revisited,
    #[error("the files hold more data than the volume, so they share blocks; run xv6fs fsck")]
    SharedBlocks,
    #[error("cannot mount: {0}; FUSE needs /dev/fuse and, unless you are root, fusermount3")]
    Fuse(io::Error),
}

fn advice(error: &fs_core::Error) -> &'static str {
    match error {
        fs_core::Error::Modified(_) => "; give the right --layout, or --force to risk it",
        _ => "",
    }
}

impl Cause {
    pub(crate) fn at(self, place: impl Display) -> Error {
        Error {
            place: place.to_string(),
            cause: self,
        }
    }
}

impl From<rustix::io::Errno> for Cause {
    fn from(errno: rustix::io::Errno) -> Self {
        Self::Host(errno.into())
    }
}

/// Adds the place to a failure.
pub(crate) trait At<T> {
    fn at(self, place: impl Display) -> Result<T>;
}

impl<T, E: Into<Cause>> At<T> for Result<T, E> {
    fn at(self, place: impl Display) -> Result<T> {
        self.map_err(|cause| cause.into().at(place))
    }
}
