//! Compares the search, the views and the hashes with a simulation that builds every disk whole.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use super::*;
use crate::cancel::Cancel;
use crate::image::CrashImage;
use crate::model::Cache;
use crate::recording::{Entry, Recording};
use crate::settings::Settings;
use crate::shrink::{in_whole_units, simpler, tears_inside};
use crate::source::{Source, part};
use crate::space::descend;
use crate::state::StateName;

const SECTOR: u64 = 64;
const SECTORS: u64 = 5;

/// Overlapping writes, discards, FUA and flushes, with so few contents that they often repeat.
fn random_timeline(seed: u64, length: usize, settings: &Settings) -> Arc<Timeline> {
    let mut rng = SeededRng::new(seed, 0);
    let mut data = Vec::new();
    let entries = (0..length).map(|_| {
        let first = rng.below(SECTORS);
        let count = rng.pick(&[0, 1, 1, 2, 2, 3]).min(SECTORS - first);
        let data_at = (count > 0 && !rng.one_in(6)).then_some(data.len() as u64);
        (0..count).for_each(|_| data.extend([rng.below(5) as u8; SECTOR as usize]));
        let bytes = first * SECTOR..(first + count) * SECTOR;
        Entry {
            flush: rng.one_in(6),
            bytes,
            data_at,
            forced: rng.one_in(6),
            ..Entry::default()
        }
    });
    let entries = entries.collect();
    let base = vec![u8::from(!seed.is_multiple_of(5)); (SECTORS * SECTOR) as usize];
    timeline_of(base, data, entries, settings)
}

fn timeline_of(
    base: Vec<u8>,
    data: Vec<u8>,
    entries: Vec<Entry>,
    settings: &Settings,
) -> Arc<Timeline> {
    let recording = Recording::new(Arc::new(base), Arc::new(data), SECTOR, entries);
    Arc::new(Timeline::new(recording, 0, settings, &Cancel::default()).unwrap())
}

fn bytes_of(source: &dyn Source) -> Vec<u8> {
    let mut bytes = vec![0; source.size() as usize];
    source.read_at(0, &mut bytes).unwrap();
    bytes
}

fn search(
    timeline: &Arc<Timeline>,
    expectations: &Expectations,
    tearing: Tearing,
    max_states: u64,
) -> (Vec<Found>, Coverage) {
    let mut all = Vec::new();
    let mut keep = |found: Vec<Found>| {
        let count = found.len();
        all.extend(found);
        Ok(count)
    };
    let (coverage, _) = Search::new(
        &DiskHasher::new(timeline, 0..0).unwrap(),
        expectations,
        Plan {
            tearing,
            seed: 1,
            max_states,
        },
        &mut keep,
    )
    .run()
    .unwrap();
    (all, coverage)
}

/// The data of a write.
fn payload(timeline: &Timeline, entry: &Entry) -> Vec<u8> {
    let mut data = vec![0; (entry.bytes.end - entry.bytes.start) as usize];
    entry
        .data_at
        .inspect(|&start| timeline.data.read_at(start, &mut data).unwrap());
    data
}

/// Every disk that a cut at `point` could leave.
fn simulate(timeline: &Timeline, point: usize, tearing: Tearing) -> BTreeSet<Vec<u8>> {
    let issued = &timeline.entries[..point];
    let mut disks = BTreeSet::from([bytes_of(&*timeline.base)]);
    for (number, entry) in issued
        .iter()
        .enumerate()
        .filter(|(_, entry)| entry.is_write())
    {
        let later = &issued[number + 1..];
        let durable = later.iter().any(|later| later.flush) || (entry.forced && !later.is_empty());
        let data = payload(timeline, entry);
        let unit = match tearing {
            Tearing::None => timeline.size(),
            _ => timeline.tear_unit,
        };
        for start in (0..timeline.size()).step_by(unit as usize) {
            let bytes = start.max(entry.bytes.start)..entry.bytes.end.min(start + unit);
            if bytes.is_empty() {
                continue;
            }
            let before = std::mem::take(&mut disks);
            for mut disk in before {
                disks.extend((!durable).then(|| disk.clone()));
                disk[part(&bytes, 0)].copy_from_slice(&data[part(&bytes, entry.bytes.start)]);
                disks.insert(disk);
            }
        }
    }
    disks
}

/// One state's disk, by applying each write in turn.
fn replay(timeline: &Timeline, state: &State) -> Vec<u8> {
    let mut disk = bytes_of(&*timeline.base);
    for (number, entry) in (0..state.point).zip(&timeline.entries) {
        let data = payload(timeline, entry);
        let sectors = disk[part(&entry.bytes, 0)]
            .chunks_mut(SECTOR as usize)
            .zip(data.chunks(SECTOR as usize));
        for (sector, (old, new)) in (0..).zip(sectors) {
            let mut harms = state
                .damage
                .iter()
                .filter(|damage| damage.entries().contains(&number));
            match harms.find(|damage| {
                damage
                    .sectors()
                    .is_none_or(|harmed| harmed.contains(&sector))
            }) {
                None => old.copy_from_slice(new),
                Some(Damage::Bytes { tear, .. }) => tear.apply(new, old),
                Some(_) => {}
            }
        }
    }
    disk
}

#[test]
fn an_exhaustive_search_finds_each_possible_disk_once_for_each_expectation() {
    let expectations = [Expectations::default(), Expectations::new([(3, 1), (6, 2)])];
    for seed in 0..600 {
        let cache = [Cache::Volatile, Cache::Volatile, Cache::WriteThrough][seed as usize % 3];
        let tearing = [Tearing::Sector, Tearing::None][seed as usize % 2];
        let expectations = &expectations[seed as usize / 6 % 2];
        let expected_at = |point: u32| expectations.key(point);
        let settings = Settings {
            cache,
            tear_unit: Some(SECTOR << (seed / 12 % 3)),
            ..Settings::default()
        };
        let timeline = random_timeline(seed, 9, &settings);
        let at = |point: u32| {
            simulate(&timeline, point as usize, tearing)
                .into_iter()
                .map(move |disk| (expected_at(point), disk))
        };
        let expected: BTreeSet<_> = (0..=timeline.end()).flat_map(at).collect();

        let (found, coverage) = search(&timeline, expectations, tearing, 100_000);
        assert!(coverage.subsets.complete && coverage.prefixes.complete && coverage.sampled == 0);
        let disk = |found: Found| {
            (
                expected_at(found.state.point),
                bytes_of(&CrashImage::new(&timeline, found.state)),
            )
        };
        let mut found: Vec<_> = found.into_iter().map(disk).collect();
        found.sort();
        assert!(
            found.iter().eq(&expected),
            "seed {seed}: {} disks for {}",
            found.len(),
            expected.len()
        );
    }
}

#[test]
fn sampled_states_are_possible_and_read_hash_and_spell_right() {
    for seed in 0..30 {
        let timeline = random_timeline(seed, 40, &Settings::default());
        let (found, coverage) = search(&timeline, &Expectations::default(), Tearing::Garbage, 1500);
        assert!(coverage.sampled > 0 && found.len() <= 1500);
        let mut hashes = HashMap::new();
        let mut last = (State::prefix(0), bytes_of(&*timeline.base));
        for Found {
            state, disk: hash, ..
        } in found
        {
            timeline.validate(&state).unwrap();
            assert_eq!(state.to_string().parse(), Ok(state.clone()));
            let (disk, expected) = (
                CrashImage::new(&timeline, state.clone()),
                replay(&timeline, &state),
            );
            assert_eq!(bytes_of(&disk), expected, "{state}");
            let mut unaligned = [0; 101];
            disk.read_at(77, &mut unaligned).unwrap();
            assert_eq!(unaligned, expected[77..178], "{state}");
            for changed in disk.differences(&last.0) {
                last.1[part(&changed, 0)].copy_from_slice(&expected[part(&changed, 0)]);
            }
            assert_eq!(last.1, expected, "from {} to {state}", last.0);
            last.0 = state;
            assert_eq!(hashes.insert(expected, hash), None, "a disk came twice");
        }
    }
}

#[test]
fn a_hash_can_ignore_part_of_the_disk_and_follow_later_changes() {
    let outside = |disk: &[u8]| {
        hash::sum(0, &disk[..64], SECTOR).wrapping_add(hash::sum(192, &disk[192..], SECTOR))
    };
    for seed in 0..10 {
        let timeline = random_timeline(seed, 40, &Settings::default());
        let (hashes, base) = (
            DiskHasher::new(&timeline, 64..192).unwrap(),
            outside(&bytes_of(&*timeline.base)),
        );
        for Found { state, .. } in search(&timeline, &Expectations::default(), Tearing::Byte, 300).0
        {
            let (mut disk, later) = (replay(&timeline, &state), 128..256);
            disk[part(&later, 0)].fill(9);
            let hash =
                hashes.of_changed(&state, &[later], &|offset, data| disk.read_at(offset, data));
            assert_eq!(hash.unwrap(), outside(&disk).wrapping_sub(base), "{state}");
        }
    }
}

/// One-sector writes to places of their own, with no flush.
fn unflushed(count: u64) -> Arc<Timeline> {
    let write = |n| Entry {
        bytes: n * SECTOR..(n + 1) * SECTOR,
        data_at: Some(0),
        ..Entry::default()
    };
    let (base, data) = (vec![0; (count * SECTOR) as usize], vec![7; SECTOR as usize]);
    timeline_of(
        base,
        data,
        (0..count).map(write).collect(),
        &Settings::default(),
    )
}

#[test]
fn a_sample_tears_only_between_tear_units_and_any_tear_can_be_rounded_to_them() {
    let unit = 2 * SECTOR;
    for seed in 0..30 {
        let sample = |tear_unit, tearing| {
            let settings = Settings {
                tear_unit,
                ..Settings::default()
            };
            let timeline = random_timeline(seed, 40, &settings);
            let draw = |number| {
                let mut rng = SeededRng::new(seed, number);
                let point = 1 + rng.below(40) as u32;
                (!timeline.unsettled(point).is_empty())
                    .then(|| sample::draw(&timeline, point, tearing, &mut rng))
            };
            ((0..200).filter_map(draw).collect::<Vec<_>>(), timeline)
        };
        let (states, timeline) = sample(Some(unit), Tearing::Sector);
        assert!(
            states
                .iter()
                .all(|state| !tears_inside(&timeline, state, unit))
        );

        let (states, timeline) = sample(None, Tearing::Byte);
        assert!(
            states
                .iter()
                .any(|state| tears_inside(&timeline, state, unit))
        );
        for rounded in states
            .iter()
            .flat_map(|state| in_whole_units(&timeline, state, unit))
        {
            assert!(!tears_inside(&timeline, &rounded, unit), "{rounded}");
            timeline.validate(&rounded).unwrap();
            assert_eq!(rounded.to_string().parse(), Ok(rounded));
        }
    }
}

#[test]
fn a_budget_goes_to_the_likely_states_first_and_the_coverage_says_so() {
    let timeline = unflushed(30);
    let (found, coverage) = search(&timeline, &Expectations::default(), Tearing::Sector, 1000);
    let tallies = [
        coverage.prefixes,
        coverage.one_lost,
        coverage.one_kept,
        coverage.subsets,
    ];
    assert_eq!(
        tallies.map(|tally| (tally.states, tally.complete)),
        [(31, true), (435, true), (28, true), (0, false)]
    );
    assert_eq!((found.len(), coverage.sampled), (1000, 506));

    let (found, coverage) = search(&timeline, &Expectations::default(), Tearing::Sector, 16);
    assert_eq!(
        (
            found.len(),
            coverage.prefixes.states,
            coverage.prefixes.complete
        ),
        (16, 8, false)
    );
    let mut points: Vec<u32> = found[..8].iter().map(|found| found.state.point).collect();
    points.sort_unstable();
    assert_eq!(points, [2, 6, 10, 14, 18, 22, 26, 30]);

    let (found, coverage) = search(
        &unflushed(10),
        &Expectations::default(),
        Tearing::Sector,
        1025,
    );
    assert_eq!((found.len(), coverage.subsets.complete), (1024, true));
}

#[test]
fn shrinking_keeps_only_the_damage_that_matters() {
    let timeline = unflushed(500);
    let mut fails = |state: &State| {
        let lost = |write| !state.damage_to(write).is_empty();
        Ok(state.point > 300 && lost(17) && lost(230) && !lost(300))
    };
    let start = "at480,lose3-200,tear230.0.random5,lose231-299,lose301-479"
        .parse()
        .unwrap();
    assert_eq!(
        descend(start, |it| simpler(&timeline, it), || true, &mut fails)
            .unwrap()
            .to_string(),
        "at301,lose17,lose230"
    );
}

#[test]
fn a_name_that_is_malformed_or_impossible_is_refused() {
    for name in [
        "",
        "at",
        "at4294967295",
        "at5,",
        "at5,lose3-2",
        "at5,lose3,lose3",
        "at5,lose4,lose3",
        "at5,tear1.0.x1",
        "at1/",
    ] {
        assert!(name.parse::<StateName>().is_err(), "{name}");
    }
    for state in ["at11", "at5,lose5", "at5,lose3-7", "at5,lose3.1"] {
        assert!(
            unflushed(10).validate(&state.parse().unwrap()).is_err(),
            "{state}"
        );
    }
}

#[test]
fn a_name_holds_any_number_of_cuts() {
    let text = "at5,lose1/at3/at9,lose2-4,lose7.1/at0";
    let name: crate::StateName = text.parse().unwrap();
    assert_eq!((name.cuts().len(), &*name.to_string()), (4, text));
    assert!(crate::log_space::ensure_two_cuts(&name).is_err());
}
