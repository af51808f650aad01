//! What to test, on which disk, and whom to tell how it goes.

use std::ffi::OsString;
use std::fmt::Display;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use faultblk_agent::protocol::Stream;
use faultblk_trace::Schedule;
use faultblk_vm::Cancel;
use faultblk_vm::linux::Hardware;
use faultblkd::{Event, FaultOptions};

use crate::filesystem::Volume;

/// A test of one program. The commands run under `sh`, in the root of the disk.
#[derive(Clone)]
#[non_exhaustive]
pub struct Config {
    /// Prepares the disk, and is made durable before `run` starts.
    pub setup: Option<OsString>,
    /// The program under test.
    pub run: OsString,
    /// Exits with 0 if a recovered disk is acceptable.
    pub check: OsString,
    /// How long `setup`, and each run of `run`, may take.
    pub run_timeout: Duration,
    /// How long one run of `check` may take.
    pub check_timeout: Duration,
    /// The disk and its file system.
    pub volume: Volume,
    /// More options for its mkfs.
    pub mkfs_options: String,
    /// The schedules to record under. With none, all that could differ are taken.
    pub schedules: Vec<Schedule>,
    /// These hold while `run` runs, and not for the setup or the checks.
    pub faults: FaultOptions,
    /// The Linux kernel to boot. With none, one is found or fetched.
    pub kernel: Option<PathBuf>,
    /// The machine of each guest.
    pub hardware: Hardware,
    /// Ends all work with an error.
    pub cancel: Cancel,
    /// Is told how the work goes, from any thread.
    pub on_notice: Arc<dyn Fn(Notice<'_>) + Send + Sync>,
    /// Is told of each event of the disks.
    pub on_event: Option<fn(&Event)>,
}

/// Something that a person who watches would want to see.
#[non_exhaustive]
pub enum Notice<'a> {
    /// A warning, or a reason for a wait.
    Note(&'a str),
    /// The output of a shell, or of a workload that is not checked.
    Printed(Stream, &'a [u8]),
    /// So many schedules have been recorded, out of so many.
    Recorded(usize, usize),
}

impl Config {
    /// A silent test on ext4, with no setup and no faults.
    pub fn new(run: impl Into<OsString>, check: impl Into<OsString>) -> Self {
        Self {
            setup: None,
            run: run.into(),
            check: check.into(),
            run_timeout: Duration::from_secs(30 * 60),
            check_timeout: Duration::from_secs(60),
            volume: Volume::default(),
            mkfs_options: String::new(),
            schedules: Vec::new(),
            faults: FaultOptions::default(),
            kernel: None,
            hardware: Hardware::default(),
            cancel: Cancel::new(),
            on_notice: Arc::new(|_| {}),
            on_event: None,
        }
    }

    pub(crate) fn note(&self, text: impl Display) {
        (self.on_notice)(Notice::Note(&text.to_string()));
    }

    /// `cancel`, as the explorer takes it.
    pub(crate) fn explorer_cancel(&self) -> faultblk_crash::Cancel {
        let cancel = self.cancel.clone();
        faultblk_crash::Cancel::when(move || cancel.is_cancelled())
    }
}
