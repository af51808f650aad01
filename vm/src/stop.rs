//! How a machine stopped.

use std::fmt;
use std::process::ExitStatus;

/// Why a machine stopped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Stop {
    /// Its process ended by itself.
    Exited(ExitStatus),
    /// One of its disks lost power.
    PowerCut,
    /// Its time limit passed.
    TimedOut,
    /// [`kill`](crate::Vm::kill) or [`terminate`](crate::Vm::terminate) was called.
    Killed,
}

impl fmt::Display for Stop {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Exited(status) => write!(f, "QEMU ended ({status})"),
            Self::PowerCut => write!(f, "the power was cut"),
            Self::TimedOut => write!(f, "the guest timed out"),
            Self::Killed => write!(f, "the guest was killed"),
        }
    }
}

/// How a boot of our guest ended.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum End {
    /// The shell ended with this status.
    Exited(i32),
    /// A disk lost power.
    PowerCut,
    /// The time limit passed.
    TimedOut,
    /// QEMU ended before the shell did.
    Died(String),
}

impl fmt::Display for End {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Exited(status) => write!(f, "the script ended with status {status}"),
            Self::PowerCut => Stop::PowerCut.fmt(f),
            Self::TimedOut => Stop::TimedOut.fmt(f),
            Self::Died(how) => write!(f, "the guest died: {how}"),
        }
    }
}
