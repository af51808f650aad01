//! Runs several back ends in alternation on one scratch file, so that changes in the host's load affect all alike.

use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use faultblk_vm::scratch;
use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};
use rustix::fs::{Advice, fadvise};
use tempfile::TempDir;

use super::client::{Client, Wait};
use super::load::{Conditions, measure};
use super::queue::Bare;
use super::report::{Case, Row};
use super::work::{Sample, Work};
use crate::backend::{BackendProcess, STORAGE_DAEMON};
use crate::{interrupt, output};

pub(super) const OURS: &str = "faultblkd";
pub(super) const BARE: &str = "bare pread/pwrite loop";

/// What stands between a back end and the host's disk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub(super) enum Cache {
    /// The page cache, holding the whole file
    #[default]
    Warm,
    /// The page cache, emptied before each run
    Cold,
    /// Nothing: O_DIRECT
    Direct,
}

/// Something to measure.
#[derive(Clone)]
pub(super) enum Candidate {
    /// Our device, with these flags.
    Ours {
        name: String,
        flags: Vec<String>,
    },
    /// qemu-storage-daemon, in this aio mode.
    Peer(&'static str),
    Bare,
}

impl Candidate {
    pub(super) fn ours() -> Self {
        Self::Ours {
            name: OURS.into(),
            flags: Vec::new(),
        }
    }

    fn name(&self) -> String {
        match self {
            Self::Ours { name, .. } => name.clone(),
            Self::Peer(aio) => format!("{STORAGE_DAEMON} {aio}"),
            Self::Bare => BARE.into(),
        }
    }
}

/// A file of random bytes that removes itself.
pub(super) struct ScratchImage {
    file: File,
    size: u64,
    folder: TempDir,
}

impl ScratchImage {
    pub(super) fn new(parent: &Path, size: u64) -> Result<Self> {
        let folder = scratch::within(parent)?;
        let mut file = File::create_new(folder.path().join("image"))?;
        let (mut random, mut page) = (ChaCha8Rng::seed_from_u64(0), [0; 4096]);
        // A page at a time: after one large write the kernel caches the file in large folios, on
        // which a small pwrite is many times slower. That would flatter us.
        for _ in 0..size / 4096 {
            interrupt::check()?;
            random.fill_bytes(&mut page);
            file.write_all(&page)
                .context("cannot fill the scratch file")?;
        }
        file.sync_all()?;
        Ok(Self {
            file,
            size: size / 4096 * 4096,
            folder,
        })
    }

    pub(super) fn image(&self) -> PathBuf {
        self.folder.path().join("image")
    }

    fn leave_page_cache(&self) -> Result<()> {
        self.file.sync_all()?;
        Ok(fadvise(&self.file, 0, None, Advice::DontNeed)?)
    }
}

/// How each subject is run.
#[derive(Clone, Copy)]
pub(super) struct Method<'a> {
    pub(super) scratch_parent: &'a Path,
    pub(super) file_size: u64,
    pub(super) time: Duration,
    pub(super) repeats: u32,
    pub(super) wait: Wait,
}

impl Method<'_> {
    pub(super) fn scratch(&self) -> Result<ScratchImage> {
        ScratchImage::new(self.scratch_parent, self.file_size)
    }

    /// qemu-storage-daemon in each of its aio modes that works here.
    pub(super) fn peers(&self, cache: Cache) -> Result<Vec<Candidate>> {
        let scratch = ScratchImage::new(self.scratch_parent, 4096)?;
        start_peer(&scratch, "threads", cache, 1).with_context(|| {
            format!("cannot compare with {STORAGE_DAEMON}, which comes with QEMU")
        })?;
        let others = ["io_uring"]
            .into_iter()
            .chain((cache == Cache::Direct).then_some("native"));
        let working = others.filter(|aio| {
            let started = start_peer(&scratch, aio, cache, 1);
            started
                .inspect_err(|error| note!("leaving out aio={aio}: {error:#}"))
                .is_ok()
        });
        Ok(["threads"]
            .into_iter()
            .chain(working)
            .map(Candidate::Peer)
            .collect())
    }

    /// Runs `work` on each of `subjects` in turn, and again for each repeat.
    pub(super) fn case(&self, work: Work, cache: Cache, subjects: &[Candidate]) -> Result<Case> {
        let name = match cache {
            Cache::Warm => work.to_string(),
            Cache::Cold => format!("{work}, cold cache"),
            Cache::Direct => format!("{work}, O_DIRECT"),
        };
        // A new file for each case, so that none inherits dirty pages or folios from the last.
        let scratch = self.scratch()?;
        let progress = output::progress(&name, self.repeats as usize * subjects.len());
        let mut samples = vec![Vec::new(); subjects.len()];
        for repeat in 0..self.repeats as usize {
            // Whoever went first goes last the next time.
            for index in (0..subjects.len()).map(|index| (index + repeat) % subjects.len()) {
                let sample = self.sample(&scratch, work, cache, &subjects[index]);
                samples[index].push(sample.with_context(|| subjects[index].name())?);
                progress.inc(1);
            }
        }
        let rows = subjects.iter().zip(samples);
        let rows = rows.map(|(subject, samples)| Row::new(subject.name(), samples));
        Ok(Case::new(name, work, rows.collect(), STORAGE_DAEMON))
    }

    /// One run, on a back end that is started for it.
    pub(super) fn sample(
        &self,
        scratch: &ScratchImage,
        work: Work,
        cache: Cache,
        subject: &Candidate,
    ) -> Result<Sample> {
        if cache != Cache::Warm {
            scratch.leave_page_cache()?;
        }
        let conditions = Conditions {
            work,
            capacity: scratch.size,
            time: self.time,
            cold: cache == Cache::Cold,
            pid: Some(std::process::id()),
            image: Some(&scratch.file),
        };
        let backend = match subject {
            Candidate::Ours { flags, .. } => {
                let direct = (cache == Cache::Direct).then(|| "--direct".to_owned());
                let flags: Vec<_> = flags.iter().cloned().chain(direct).collect();
                BackendProcess::ours(&scratch.image(), &flags)?
            }
            Candidate::Peer(aio) => start_peer(scratch, aio, cache, work.queues)?,
            Candidate::Bare => {
                let bare = |_| Bare::new(&scratch.file, work.size as usize);
                let mut queues: Vec<_> = (0..work.queues).map(bare).collect();
                return measure(
                    &mut queues,
                    Conditions {
                        work: Work { depth: 1, ..work },
                        ..conditions
                    },
                );
            }
        };
        let mut client = Client::connect(&backend.socket(), work, self.wait)?;
        measure(
            &mut client.queues,
            Conditions {
                pid: Some(backend.pid()),
                ..conditions
            },
        )
    }
}

fn start_peer(
    scratch: &ScratchImage,
    aio: &str,
    cache: Cache,
    queues: u32,
) -> Result<BackendProcess> {
    let direct = if cache == Cache::Direct { "on" } else { "off" };
    BackendProcess::storage_daemon(
        &scratch.image(),
        &format!("aio={aio},cache.direct={direct}"),
        queues,
    )
}
