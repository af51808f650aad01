//! Logs what reaches the disk. If the log cannot be written it ends there, whole, with a warning:
//! the guest goes on, and the device fails when it is stopped.

use std::io;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use crate::error::{Context, Error};
use crate::event_bus::EventBus;
use crate::writelog::{Flags, MAX_MARK, Writer};

/// The copy of a larger write is not kept for the next one.
const KEPT_COPY: usize = 2 << 20;

pub(super) struct Recorder {
    /// The log, or why it ended early.
    log: Result<Writer, String>,
    path: PathBuf,
    events: Arc<EventBus>,
    copy: Vec<u8>,
    /// Whether the log ends with writes that are not durable.
    unflushed: bool,
}

impl Recorder {
    pub(super) fn create(
        path: &Path,
        block_size: u32,
        events: Arc<EventBus>,
    ) -> Result<Self, Error> {
        let log = Ok(Writer::create(path, block_size).context("cannot record to", path)?);
        Ok(Self {
            log,
            path: path.to_owned(),
            events,
            copy: Vec::new(),
            unflushed: false,
        })
    }

    /// Lends `store` a buffer to fill and write to the image, and logs it if that succeeds.
    pub(super) fn write(
        &mut self,
        range: &Range<u64>,
        durable: bool,
        store: impl FnOnce(&mut [u8]) -> io::Result<()>,
    ) -> io::Result<()> {
        let mut copy = std::mem::take(&mut self.copy);
        copy.resize((range.end - range.start) as usize, 0);
        store(&mut copy)?;
        let flags = self.flags(durable);
        self.append(|log| log.write(range.start, &copy, flags));
        if copy.len() <= KEPT_COPY {
            self.copy = copy;
        }
        Ok(())
    }

    /// Logs a discard, or a write of zeros.
    pub(super) fn clear(&mut self, range: &Range<u64>, discard: bool, durable: bool) {
        let flags = self.flags(durable);
        let entry = if discard {
            Writer::discard
        } else {
            Writer::zeroes
        };
        self.append(|log| entry(log, range.start, range.end - range.start, flags));
    }

    pub(super) fn flush(&mut self) {
        self.unflushed = false;
        self.append(Writer::flush);
    }

    /// Logs that all writes so far are durable, unless the log says so already.
    pub(super) fn settle(&mut self) {
        if self.unflushed {
            self.flush();
        }
        self.commit();
    }

    pub(super) fn mark(&mut self, text: &str) -> Result<(), Error> {
        if text.len() > MAX_MARK {
            return Err(Error::Refused(format!(
                "a mark holds at most {MAX_MARK} bytes"
            )));
        }
        self.append(|log| log.mark(text));
        self.commit();
        self.status()
    }

    pub(super) fn commit(&mut self) {
        self.append(Writer::commit);
    }

    pub(super) fn close(mut self) -> Result<(), Error> {
        self.commit();
        self.status()
    }

    fn status(&self) -> Result<(), Error> {
        self.log
            .as_ref()
            .map(drop)
            .map_err(|why| Error::Refused(why.clone()))
    }

    fn flags(&mut self, durable: bool) -> Flags {
        self.unflushed |= !durable;
        if durable { Flags::FUA } else { Flags::NONE }
    }

    fn append(&mut self, entry: impl FnOnce(&mut Writer) -> io::Result<()>) {
        if let Ok(Err(error)) = self.log.as_mut().map(entry) {
            let why = format!("the log {} is incomplete: {error}", self.path.display());
            self.events.warn(why.clone());
            self.log = Err(why);
        }
    }
}
