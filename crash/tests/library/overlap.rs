//! States follow what was in flight together.

use std::collections::BTreeSet;
use std::sync::Mutex;

use faultblk_crash::{Cache, Explorer, Outcome, Recording, Report, Settings, check_with};
use faultblkd::powercut::Flight;
use faultblkd::writelog::{self, Flags, Writer};

use crate::letters;

/// Explores a log on a disk of three sectors, and gives every state as its letters and its marks.
///
/// Each word is a request, then `@` and the digits of its submission and its answer, if any. `1a`
/// fills sector 1 with `a`, `1A` does so with FUA, `f` is a flush and `m` is a mark.
fn states(words: &str, cache: Cache) -> (BTreeSet<String>, Report) {
    let folder = tempfile::tempdir().unwrap();
    let [base, log] = ["base", "log"].map(|name| folder.path().join(name));
    std::fs::write(&base, [0; 3 * 512]).unwrap();
    let mut writer = Writer::create_timed(&log, 512, writelog::Recording::default()).unwrap();
    for word in words.split(' ') {
        let (request, times) = word.split_once('@').unwrap();
        let mut times = times.bytes().map(|digit| u64::from(digit - b'0'));
        writer.set_flight(
            times
                .next()
                .map(|submitted| Flight::new(submitted, times.next())),
        );
        let done = match *request.as_bytes() {
            [b'f'] => writer.flush(),
            [b'm'] => writer.mark("m"),
            [sector, fill] => writer.write(
                u64::from(sector - b'0') * 512,
                &[fill.to_ascii_lowercase(); 512],
                if fill.is_ascii_uppercase() {
                    Flags::FUA
                } else {
                    Flags::NONE
                },
            ),
            _ => panic!("{word}"),
        };
        done.unwrap();
    }
    drop(writer);

    let seen = Mutex::new(BTreeSet::new());
    let checker = check_with(|crash| {
        let state = letters(crash)? + &"m".repeat(crash.marks().len());
        seen.lock().unwrap().insert(state);
        Ok(Outcome::pass())
    });
    let mut settings = Settings::default();
    settings.cache = cache;
    let recording = Recording::open(base, log).unwrap();
    let report = Explorer::new(settings, &recording, checker)
        .unwrap()
        .explore()
        .unwrap();
    assert!(report.exhaustive);
    (seen.into_inner().unwrap(), report)
}

#[track_caller]
fn assert_states(words: &str, cache: Cache, expected: &str) {
    let expected = BTreeSet::from_iter(expected.split(' ').map(String::from));
    assert_eq!(states(words, cache).0, expected, "{words}");
}

/// Data `d` and then a commit record `c`: with the commit alone on the disk, or never so.
const BROKEN: &str = "... d.. .c. dc.";
const ORDERED: &str = "... d.. dc.";

#[test]
fn a_driver_that_waits_never_leaves_a_commit_without_its_data() {
    assert_states("0d@12 f@23 1c@34", Cache::Volatile, ORDERED);
    assert_states("0D@12 1C@23", Cache::Volatile, ORDERED);
    assert_states("0d@12 1c@23", Cache::WriteThrough, ORDERED);
}

#[test]
fn each_missing_wait_leaves_one() {
    for flush_beside_commit in ["0d@12 1c@23 f@24", "0d@12 f@23 1c@24"] {
        assert_states(flush_beside_commit, Cache::Volatile, BROKEN);
    }
    assert_states("0d@12 f@13 1c@34", Cache::Volatile, BROKEN);
    assert_states("0D@12 1C@13", Cache::Volatile, BROKEN);
    assert_states("0d@12 1c@13", Cache::WriteThrough, BROKEN);
    assert_states("0d@1 f@12 1c@23", Cache::Volatile, BROKEN);
}

#[test]
fn a_mark_relies_only_on_answers_that_came_before_it() {
    assert_states("0d@12 f@23 m@33", Cache::Volatile, "... d.. d..m");
    assert_states("0d@12 m@22 f@23", Cache::Volatile, "... d.. ...m d..m");
    assert_states("0d@12 m@22", Cache::WriteThrough, "... d.. d..m");
    assert_states("0d@12 m@11", Cache::WriteThrough, "... d.. ...m d..m");
}

#[test]
fn a_write_that_was_held_back_could_have_come_first() {
    assert_states(
        "0a@12 f@23 1b@34 2h@15",
        Cache::Volatile,
        "... ..h a.. a.h ab. abh",
    );
}

#[test]
fn a_race_for_one_sector_keeps_its_recorded_winner_and_is_reported() {
    let (seen, report) = states("1x@12 0a@23 0b@14 f@45 m@55", Cache::Volatile);
    assert_eq!(
        Vec::from_iter(seen.iter().filter(|it| it.ends_with('m'))),
        ["bx.m"]
    );
    let mentions = |report: &Report| {
        report
            .checked
            .not_covered
            .iter()
            .any(|it| it.contains("other order of 1 write"))
    };
    assert!(mentions(&report), "{report}");
    assert!(!mentions(&states("0a@12 0b@23", Cache::Volatile).1));
}

#[test]
fn nothing_passes_a_flush_that_the_device_added() {
    let (_, report) = states("0d@1 f@", Cache::Volatile);
    assert!(report.notes[0].contains("never flushed"), "{report}");
    assert_states("0d@3 f@ 1c@12", Cache::Volatile, ORDERED);
}
