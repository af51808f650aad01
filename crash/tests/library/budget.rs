//! How a small budget is spent, and how progress is told.

use std::ops::Range;
use std::sync::Mutex;

use faultblk_crash::{
    Cache, Explorer, Failure, Outcome, Recorder, Recording, RegionMap, Settings, check_with,
};

struct Journal;

impl RegionMap for Journal {
    fn block_size(&self) -> u64 {
        1024
    }

    fn regions(&self) -> Vec<(String, Range<u64>)> {
        vec![
            ("header".into(), 0..1),
            ("log".into(), 1..5),
            ("home".into(), 5..9),
        ]
    }
}

/// Ten commits, of which `bypassing` begins with a write to a home block. Returns the point after that.
fn commits(bypassing: u32) -> (Recording, u32) {
    let (disk, mut count) = (Recorder::blank(9 * 1024), 0);
    for commit in 0..10 {
        let early = (commit == bypassing).then_some(5);
        for block in early.into_iter().chain([1, 2, 3, 4, 0, 5, 6, 7, 8, 0]) {
            count += 1;
            disk.write_at(block * 1024, &[count; 1024]).unwrap();
        }
    }
    (disk.finish().with_regions(Journal), bypassing * 10 + 1)
}

fn write_through(max_states: u64) -> Settings {
    let mut settings = Settings::default();
    (settings.cache, settings.max_states) = (Cache::WriteThrough, max_states);
    settings
}

#[test]
fn a_write_that_bypasses_the_log_is_among_the_first_cuts_and_tears_wait() {
    for bypassing in 1..10 {
        let (recording, point) = commits(bypassing);
        let checker = check_with(|crash| match crash.point() == point {
            true => Ok(Outcome::fail(Failure::new("bypassed"))),
            false => Ok(Outcome::pass()),
        });
        let mut explorer = Explorer::new(write_through(12), &recording, checker).unwrap();
        let report = serde_json::to_value(explorer.explore().unwrap()).unwrap();
        assert_eq!(report["failures"], 1, "{bypassing}");
        assert_eq!(report["coverage"]["prefixes"]["states"], 12);
    }
}

#[test]
fn progress_is_a_share_of_the_disks_that_there_are() {
    let (recording, seen) = (commits(0).0, Mutex::new(Vec::new()));
    let explorer = Explorer::new(
        write_through(1000),
        &recording,
        check_with(|_| Ok(Outcome::pass())),
    );
    let mut explorer = explorer
        .unwrap()
        .on_progress(|now| seen.lock().unwrap().push(now));
    let disks = explorer.explore().unwrap().disks;
    assert_eq!(seen.lock().unwrap().len() as u64, disks);
    for now in seen.lock().unwrap().iter() {
        assert_eq!(
            (now.total, now.spent),
            (Some(disks), now.checked as f64 / disks as f64)
        );
    }
}
