//! The host's threads, times and kinds of file, in the file system's terms.

use std::sync::atomic::AtomicU32;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use fs_core::{Clock, DeviceNumber, NewNode, Scheduler, Timestamp};
use rustix::fs::{Dev, FileType, RawMode, major, minor};
use rustix::thread::futex;

/// A [`Scheduler`] for the host's threads, and the host's wall [`Clock`].
pub(crate) struct Host;

impl Scheduler for Host {
    fn sleep(&self, word: &AtomicU32, seen: u32) {
        // This fails when the word has changed or a signal came: either way the caller looks again.
        let _ = futex::wait(word, futex::Flags::PRIVATE, seen, None);
    }

    fn wake(&self, word: &AtomicU32) {
        futex::wake(word, futex::Flags::PRIVATE, i32::MAX as u32).expect("a live, aligned word");
    }
}

impl Clock for Host {
    fn now(&self) -> Timestamp {
        timestamp(SystemTime::now())
    }
}

const NANOS_PER_SECOND: u32 = 1_000_000_000;

pub(crate) fn timestamp(time: SystemTime) -> Timestamp {
    let nanos = match time.duration_since(UNIX_EPOCH) {
        Ok(after) => after.as_nanos() as i128,
        Err(before) => -(before.duration().as_nanos() as i128),
    };
    Timestamp {
        seconds: nanos.div_euclid(NANOS_PER_SECOND.into()) as i64,
        nanos: nanos.rem_euclid(NANOS_PER_SECOND.into()) as u32,
    }
}

/// The host's form of a time from an image; the epoch if it has none.
pub(crate) fn system_time(time: Timestamp) -> SystemTime {
    let seconds = Duration::from_secs(time.seconds.unsigned_abs());
    let whole = match time.seconds {
        0.. => UNIX_EPOCH.checked_add(seconds),
        _ => UNIX_EPOCH.checked_sub(seconds),
    };
    let nanos = Duration::from_nanos(time.nanos.into());
    whole
        .and_then(|whole| whole.checked_add(nanos))
        .unwrap_or(UNIX_EPOCH)
}

/// What mknod(2) would make of a mode and a device number.
pub(crate) fn leaf_node(mode: RawMode, device: Dev) -> Result<NewNode<'static>, fs_core::Error> {
    let number = match (major(device).try_into(), minor(device).try_into()) {
        (Ok(major), Ok(minor)) => Ok(DeviceNumber { major, minor }),
        _ => Err(fs_core::Error::Invalid),
    };
    match FileType::from_raw_mode(mode) {
        FileType::RegularFile => Ok(NewNode::File),
        FileType::CharacterDevice => number.map(NewNode::CharDevice),
        FileType::BlockDevice => number.map(NewNode::BlockDevice),
        FileType::Fifo => Ok(NewNode::Fifo),
        FileType::Socket => Ok(NewNode::Socket),
        _ => Err(fs_core::Error::Invalid),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_convert_both_ways_at_the_extremes() {
        for seconds in [i64::MIN, -1, 0, 1 << 33, i64::MAX] {
            for nanos in [0, NANOS_PER_SECOND - 1] {
                let time = Timestamp { seconds, nanos };
                assert_eq!(timestamp(system_time(time)), time);
            }
        }
        assert_eq!(
            system_time(Timestamp {
                seconds: i64::MAX,
                nanos: u32::MAX
            }),
            UNIX_EPOCH
        );
    }
}
