//! Where states are checked: a guest or a sandbox, which serves state after state.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use anyhow::{Result, bail};
use faultblk_agent::protocol::Request;
use faultblk_crash::{CrashImage, FileSource};
use faultblk_host::lock;
use faultblk_model::{Files, Trace};
use faultblk_vm::scratch;
use tempfile::TempDir;

use crate::agent::Agent;
use crate::filesystem::{FileSystem, Volume};
use crate::guest::Guest;
use crate::pages::PageFile;
use crate::recording::Recordings;
use crate::sandbox::Launcher;
use crate::template::Template;

/// Starts the machines of one test.
pub(crate) enum Machines {
    Guests(Box<Template>),
    Sandboxes(Launcher),
}

impl Machines {
    pub(crate) fn template(&self) -> Result<&Template> {
        match self {
            Self::Guests(template) => Ok(template),
            Self::Sandboxes(_) => bail!("that takes a guest, and cannot be done with --native"),
        }
    }
}

/// It has no machine until one is needed, nor after its last one was lost.
#[derive(Default)]
pub struct Session {
    pub(crate) guest: Option<Guest>,
    sandbox: Option<Agent>,
    /// The live files that the disk was last made to hold, and their trace. A guest has it mounted.
    shown: Option<(Arc<Trace>, Files)>,
}

impl Session {
    pub(crate) fn of(guest: Option<Guest>) -> Self {
        Self {
            guest,
            ..Self::default()
        }
    }

    /// Gives up its guest, or a new one, with the disk not mounted.
    pub(crate) fn take_guest(&mut self, template: &Template) -> Result<Guest> {
        let is_mounted = self.shown.take().is_some();
        template.reuse(
            self.guest
                .take()
                .filter(|guest| !is_mounted || guest.unmount().is_ok()),
        )
    }

    /// The same, with `image` as the disk.
    pub(crate) fn take_showing(
        &mut self,
        template: &Template,
        image: &CrashImage,
    ) -> Result<Guest> {
        let mut guest = self.take_guest(template)?;
        guest.show(image)?;
        Ok(guest)
    }

    fn agent(&self) -> &Agent {
        let of_guest = self.guest.as_ref().map(|guest| &guest.agent);
        of_guest
            .or(self.sandbox.as_ref())
            .expect("a machine has been started")
    }
}

/// Makes disks hold states of the files of one recording.
pub(crate) struct Stage {
    pub(crate) pages: Arc<PageFile>,
    /// For each file system, a disk that holds the files as the workload found them.
    bases: Mutex<HashMap<FileSystem, PathBuf>>,
    pub(crate) folder: TempDir,
}

impl Stage {
    pub(crate) fn new(recordings: &Recordings) -> Result<Self> {
        let base = recordings
            .base()
            .map(|path| (recordings.volume().file_system, path));
        Ok(Self {
            pages: recordings.pages.clone(),
            bases: Mutex::new(base.into_iter().collect()),
            folder: scratch::files()?,
        })
    }

    /// Makes the session's disk hold the live `files` of `trace`.
    pub(crate) fn show<'s>(
        &self,
        machines: &Machines,
        session: &'s mut Session,
        trace: &Arc<Trace>,
        files: &Files,
    ) -> Result<&'s Agent> {
        // A check may have done something that cannot be undone, such as fill the disk.
        if session.shown.is_some() && self.change(session, trace, files).is_err() {
            *session = Session::default();
        }
        if session.shown.is_none() {
            match machines {
                Machines::Guests(template) => {
                    let mut guest = session.take_guest(template)?;
                    self.mount(&mut guest, trace)?;
                    session.guest = Some(guest);
                }
                Machines::Sandboxes(launcher) => {
                    let start = Request::Show(Files::default().edits_to(trace.start()));
                    session
                        .sandbox
                        .insert(launcher.start()?)
                        .write(&start, &self.pages)?;
                }
            }
            self.change(session, trace, files)?;
        }
        Ok(session.agent())
    }

    fn change(&self, session: &mut Session, trace: &Arc<Trace>, files: &Files) -> Result<()> {
        let from_start = || trace.seen_at(0).edits_to(files);
        let edits = match session.shown.replace((trace.clone(), files.clone())) {
            Some((same, shown)) if Arc::ptr_eq(&same, trace) => shown.edits_to(files),
            // Other files may be live there, so the way leads through the start.
            Some((other, shown)) => [shown.edits_to(&other.seen_at(0)), from_start()].concat(),
            None => from_start(),
        };
        session.agent().write(&Request::Show(edits), &self.pages)
    }

    /// Mounts a volume of the guest's file system that holds the files as the workload found them.
    pub(crate) fn mount(&self, guest: &mut Guest, trace: &Trace) -> Result<()> {
        let (start, file_system) = (Files::default().edits_to(trace.start()), guest.file_system);
        let mut bases = lock(&self.bases);
        let path = self.folder.path().join(format!("{file_system}.img"));
        if !bases.contains_key(&file_system) {
            let config = guest.agent.config.clone();
            let volume = Volume {
                file_system,
                ..config.volume.clone()
            };
            let empty = scratch::files()?;
            volume.make(
                &empty.path().join("disk"),
                &config.mkfs_options,
                &config.cancel,
            )?;
            guest.claim(&empty.path().join("disk"))?;
            guest
                .agent
                .write(&Request::Show(start.clone()), &self.pages)?;
            guest.unmount()?;
            guest.save(&path)?;
        }
        let base = FileSource::open(bases.entry(file_system).or_insert(path))?;
        drop(bases);
        guest.load(&base)?;
        guest.mount()?;
        guest.agent.write(&Request::Adopt(start), &self.pages)
    }
}
