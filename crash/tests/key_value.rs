//! Crash-tests a toy key-value log, finds its missing flush, and passes once that is added.
//!
//! Sector 0 holds the number of records, and each later sector holds one `key=value` record. The
//! promise is that a `put` survives any power cut once it has returned.

use std::collections::BTreeMap;

use faultblk_crash::{
    Crash, Explorer, Failure, Outcome, Recorder, Report, Result, Settings, Source, check_with,
};

const SECTOR: u64 = 512;

fn put(disk: &Recorder, record: &str, flush_record: bool) -> Result<()> {
    let mut count = [0];
    disk.read_at(0, &mut count)?;
    count[0] += 1;
    disk.write_at(u64::from(count[0]) * SECTOR, record.as_bytes())?;
    if flush_record {
        // Without this, the count may reach the disk before the record that it counts.
        disk.flush();
    }
    disk.write_at(0, &count)?;
    disk.flush();
    Ok(())
}

/// Reads the log back, or gives `None` if it counts a record that is not there.
fn recover(disk: &dyn Source) -> Result<Option<BTreeMap<String, String>>> {
    let (mut count, mut sector) = ([0], [0; SECTOR as usize]);
    disk.read_at(0, &mut count)?;
    let mut table = BTreeMap::new();
    for number in 1..=u64::from(count[0]) {
        disk.read_at(number * SECTOR, &mut sector)?;
        match str::from_utf8(&sector)?
            .trim_end_matches('\0')
            .split_once('=')
        {
            Some((key, value)) => table.insert(key.into(), value.into()),
            None => return Ok(None),
        };
    }
    Ok(Some(table))
}

/// The log must open, and hold every record whose `put` had returned.
fn check(crash: &Crash<'_>) -> Result<Outcome> {
    let Some(table) = recover(crash.image())? else {
        return Ok(Outcome::fail(Failure::new(
            "the log counts a missing record",
        )));
    };
    let has = |record: &str| {
        table
            .iter()
            .any(|(key, value)| record == format!("{key}={value}"))
    };
    Ok(match crash.marks().iter().find(|mark| !has(&mark.text)) {
        Some(lost) => Outcome::fail(Failure::new("a put is lost").detail(&lost.text)),
        None => Outcome::pass(),
    })
}

fn crash_test(flush_record: bool) -> Result<Report> {
    let disk = Recorder::blank(8 * SECTOR);
    for record in ["apple=red", "pear=green", "plum=blue"] {
        put(&disk, record, flush_record)?;
        disk.mark(record);
    }
    Explorer::new(Settings::default(), &disk.finish(), check_with(check))?.explore()
}

#[test]
fn the_missing_flush_is_found() -> Result<()> {
    let report = crash_test(false)?;
    assert_eq!(report.groups.len(), 1, "{report}");
    assert_eq!(report.groups[0].cause, "the log counts a missing record");
    let example = report.groups[0].example.as_ref().expect("it is the first");
    assert_eq!(example.explanation, "sector 0 kept, sector 1 lost");
    Ok(())
}

#[test]
fn with_the_flush_every_state_passes() -> Result<()> {
    let report = crash_test(true)?;
    assert!(report.passed() && report.exhaustive, "{report}");
    assert_eq!(report.states, 10);
    Ok(())
}
