//! The image, with the volatile cache and the recorder around it.
//!
//! With the cache or the recorder on, changes are made one at a time, so that all three see the
//! same order. With both off, they cost one branch.

use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, MutexGuard};

use super::cache::{Cache, Losses};
use super::image::{Attempt, Change, Image};
use super::recorder::Recorder;
use crate::config::Config;
use crate::error::{Context, Error};
use crate::event::Lose;
use crate::event_bus::EventBus;
use crate::mutex::lock;
use crate::powercut::Barrier;
use crate::random::Random;
use crate::sys::segment;

pub(crate) struct Storage {
    pub(crate) image: Image,
    history: Option<Mutex<History>>,
    /// A failed sync may have dropped data for good, so no later one may claim to have saved it.
    sync_failed: AtomicBool,
}

/// The stages that care about the order of changes.
struct History {
    recorder: Option<Recorder>,
    cache: Option<Cache>,
}

impl Storage {
    pub(crate) fn open(config: &Config) -> Result<Self, Error> {
        let image = Image::open(config).context("cannot use the image", &config.image)?;
        let cache = config
            .faults
            .cache_bytes()
            .map(|size| Cache::new(size, config.block_size as usize));
        let ordered = cache.is_some() || config.faults.record.is_some();
        let history = ordered.then(|| {
            Mutex::new(History {
                recorder: None,
                cache,
            })
        });
        Ok(Self {
            image,
            history,
            sync_failed: AtomicBool::new(false),
        })
    }

    /// Starts the log, if one is wanted. That replaces the old log, so it is the last step of all.
    pub(crate) fn start_recording(
        &self,
        config: &Config,
        events: &Arc<EventBus>,
    ) -> Result<(), Error> {
        if let (Some(path), Some(mut history)) = (&config.faults.record, self.history()) {
            history.recorder = Some(Recorder::create(path, config.block_size, events.clone())?);
        }
        Ok(())
    }

    pub(crate) fn try_change(
        &self,
        range: &Range<u64>,
        change: Change,
        durable: bool,
    ) -> io::Result<Attempt> {
        match self.history {
            None => self.image.try_change(range, change),
            Some(_) => self.change(range, change, durable).map(|()| Attempt::Done),
        }
    }

    /// Changes a range. If it is `durable`, no power cut undoes it.
    pub(crate) fn change(
        &self,
        range: &Range<u64>,
        change: Change,
        durable: bool,
    ) -> io::Result<()> {
        let Some(mut history) = self.history() else {
            return self.image.change(range, change);
        };
        if let Some(cache) = &mut history.cache {
            cache.admit(&self.image, range, durable)?;
        }
        store(&self.image, &mut history.recorder, range, change, durable)
    }

    /// A flush has been submitted. It covers the changes made so far, and no later one.
    pub(crate) fn begin_flush(&self) -> Barrier {
        let Some(mut history) = self.history() else {
            return Barrier::default();
        };
        if let Some(recorder) = &mut history.recorder {
            recorder.flush();
        }
        history
            .cache
            .as_ref()
            .map(Cache::barrier)
            .unwrap_or_default()
    }

    /// A flush has completed.
    pub(crate) fn end_flush(&self, barrier: Barrier) {
        if let Some(cache) = self
            .history()
            .as_mut()
            .and_then(|history| history.cache.as_mut())
        {
            cache.flushed(barrier);
        }
    }

    /// Takes the result of a sync of the image, and returns what may be claimed for it.
    pub(crate) fn synced(&self, result: io::Result<()>) -> io::Result<()> {
        self.image.note_sync();
        if self.sync_failed.fetch_or(result.is_err(), Ordering::SeqCst) && result.is_ok() {
            return Err(io::Error::other(
                "an earlier sync failed, so the host may have lost data",
            ));
        }
        result
    }

    /// Writes out the log. What a guest is told has completed must be in it first.
    pub(crate) fn commit_log(&self) {
        if let Some(recorder) = self
            .history()
            .as_mut()
            .and_then(|history| history.recorder.as_mut())
        {
            recorder.commit();
        }
    }

    pub(crate) fn mark(&self, text: &str) -> Result<(), Error> {
        match self
            .history()
            .as_mut()
            .and_then(|history| history.recorder.as_mut())
        {
            Some(recorder) => recorder.mark(text),
            None => Err(Error::Refused(
                "there is no log to mark: start the device with --record".into(),
            )),
        }
    }

    pub(crate) fn volatile_bytes(&self) -> u64 {
        self.history()
            .and_then(|history| history.cache.as_ref().map(Cache::volatile_bytes))
            .unwrap_or(0)
    }

    /// Leaves in the image, and in the log, what a power cut leaves. No change may be under way.
    pub(crate) fn crash(&self, lose: Lose, random: &mut Random) -> io::Result<Losses> {
        let Some(mut history) = self.history() else {
            return Ok(Losses::default());
        };
        let History { recorder, cache } = &mut *history;
        if let Some(recorder) = recorder {
            // A log that has failed says so by itself.
            let _ = recorder.mark("power cut");
        }
        let restore = |offset: u64, bytes: &mut [u8]| {
            let range = offset..offset + bytes.len() as u64;
            store(
                &self.image,
                recorder,
                &range,
                Change::Write(&[bytes.into()]),
                false,
            )
        };
        let losses = cache
            .as_mut()
            .map(|cache| cache.crash(lose, random, restore));
        history.settle();
        losses.unwrap_or_else(|| Ok(Losses::default()))
    }

    /// Makes every change so far safe from power cuts.
    pub(crate) fn settle(&self) {
        if let Some(mut history) = self.history() {
            history.settle();
        }
    }

    /// Ends the log and unlocks the image. Fails if the log is incomplete.
    pub(crate) fn close(&self) -> Result<(), Error> {
        self.image.unlock();
        self.history()
            .and_then(|mut history| history.recorder.take())
            .map_or(Ok(()), Recorder::close)
    }

    fn history(&self) -> Option<MutexGuard<'_, History>> {
        self.history.as_ref().map(lock)
    }
}

impl History {
    fn settle(&mut self) {
        if let Some(cache) = &mut self.cache {
            cache.flushed(cache.barrier());
        }
        if let Some(recorder) = &mut self.recorder {
            recorder.settle();
        }
    }
}

/// Changes the image, and records that it did.
fn store(
    image: &Image,
    recorder: &mut Option<Recorder>,
    range: &Range<u64>,
    change: Change,
    durable: bool,
) -> io::Result<()> {
    match (recorder, change) {
        (None, _) => image.change(range, change),
        // The guest may still be changing its buffers, so the image and the log get one copy.
        (Some(recorder), Change::Write(from)) => recorder.write(range, durable, |copy| {
            segment::gather(from, copy);
            image.change(range, Change::Write(&[copy.into()]))
        }),
        (Some(recorder), _) => {
            // Whoever replays the log must know what a discard leaves, even where holes fail.
            let discard = matches!(change, Change::Discard);
            let zeroes = Change::Zeroes { unmap: true };
            image.change(range, if discard { zeroes } else { change })?;
            recorder.clear(range, discard, durable);
            Ok(())
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_sync_succeeds_after_one_has_failed() {
        let image = tempfile::NamedTempFile::new().unwrap();
        image.as_file().set_len(512).unwrap();
        let disk = Storage::open(&Config::new(image.path())).unwrap();
        let results = [
            Ok(()),
            Err(io::ErrorKind::StorageFull.into()),
            Ok(()),
            Ok(()),
        ];
        assert_eq!(
            results.map(|result| disk.synced(result).is_ok()),
            [true, false, false, false]
        );
    }
}
