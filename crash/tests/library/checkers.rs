//! What a checker and a workload can ask of the explorer.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use faultblk_crash::{
    Cancel, Checker, Crash, Expectations, Explorer, Failure, Lane, Outcome, OutputFolder, Recorder,
    Recording, RegionMap, Report, Result, Scope, Settings, Timeline, check_with,
};

use crate::letters;

struct TwoRegions;

impl RegionMap for TwoRegions {
    fn block_size(&self) -> u64 {
        512
    }

    fn regions(&self) -> Vec<(String, Range<u64>)> {
        vec![("header".into(), 0..1), ("<body>".into(), 1..3)]
    }
}

/// Writes `b` and then `h` with no flush, over a base whose last sector holds `last`.
fn recording(last: u8) -> Recording {
    let disk = Recorder::new(Arc::new([[0; 512], [0; 512], [last; 512]].concat()));
    disk.write_at(512, b"b").unwrap();
    disk.write_at(0, b"h").unwrap();
    disk.mark("done");
    disk.finish()
        .with_regions(TwoRegions)
        .named(format!("over {}", last as char))
}

/// Stands for a checker that boots guests: it counts its sessions and its checks.
#[derive(Default)]
struct Guests {
    started: Arc<AtomicUsize>,
    checks: Arc<AtomicUsize>,
}

impl Checker for Guests {
    type Session = String;

    fn scope(&self) -> Scope {
        Scope::new("a toy kernel", Some("each letter")).without("the <weather>")
    }

    fn prepare(&mut self, timeline: &Arc<Timeline>) -> Result<Expectations> {
        Ok(Expectations::at_every_mark(timeline).checked_by_disk())
    }

    fn start(&self, job: usize) -> Result<String> {
        self.started.fetch_add(1, Relaxed);
        Ok(format!("guest {job}"))
    }

    fn check(&self, _: &mut String, crash: &Crash<'_>) -> Result<Outcome> {
        self.checks.fetch_add(1, Relaxed);
        Ok(match &*letters(crash)? {
            "h.y" => Outcome::fail(Failure::new("no mount").class("the file system")),
            letters => Outcome::found(letters.starts_with("hb").into()),
        })
    }

    fn compare(&self, point: u32, is_whole: u64) -> Option<Failure> {
        (point == 3 && is_whole == 0).then(|| Failure::new("done is lost"))
    }

    fn explain(&self, guest: &mut String, crash: &Crash<'_>, failure: Failure) -> Result<Failure> {
        Ok(failure.fact("console", format!("{guest} <saw> {}", letters(crash)?)))
    }

    fn lanes(&self) -> Vec<Lane> {
        vec![Lane::new("calls").span(0..2, "write(<f>)")]
    }
}

fn one_job() -> Settings {
    let mut settings = Settings::default();
    settings.jobs = 1.try_into().ok();
    settings
}

fn explore(settings: Settings, checker: Guests) -> Report {
    let workload = vec![recording(b'x'), recording(b'y')];
    Explorer::new(settings, &workload, checker)
        .unwrap()
        .explore()
        .unwrap()
}

#[test]
fn one_session_serves_several_recordings_and_each_base_gets_its_own_checks() {
    let checker = Guests::default();
    let started = checker.started.clone();
    let report = explore(one_job(), checker);
    assert_eq!((report.states, report.disks, report.failures), (16, 8, 7));
    assert_eq!(started.load(Relaxed), 1);

    let text = report.to_string();
    let order = [
        "1. done is lost (5 states)",
        "recording  over x",
        "crash      header lost",
        "console    guest 0 <saw> .bx",
        "Failures of the file system, reported apart",
        "2. no mount (2 states)",
        "recording  over y",
        "crash      header kept, <body> block 1 lost",
        "recovery by  a toy kernel",
        "contents     compared: each letter",
        "the <weather>",
        "2 of those states failed in the file system",
    ];
    let mut rest = &*text;
    for words in order {
        rest = rest
            .split_once(words)
            .unwrap_or_else(|| panic!("{words} in {text}"))
            .1;
    }
    for form in [report.html(), report.junit()] {
        for words in [
            "&lt;saw&gt;",
            "&lt;body&gt; block",
            "&lt;weather&gt;",
            "a toy kernel",
            "the file system",
        ] {
            assert!(form.contains(words), "{words} in {form}");
        }
    }
    assert!(report.html().contains("write(&lt;f&gt;)"));
}

#[test]
fn shards_of_several_recordings_merge_into_the_whole() {
    let folder = tempfile::tempdir().unwrap();
    let paths = ["1/3", "2/3", "3/3"].map(|shard| {
        let mut settings = one_job();
        settings.shard = shard.parse().ok();
        let path = folder.path().join(&shard[..1]);
        let mut report = explore(settings, Guests::default());
        OutputFolder::new(&path, Vec::new())
            .save(&mut report, &Cancel::default())
            .unwrap();
        path
    });
    let json = |mut report: Report| {
        let out = OutputFolder::new(folder.path().join("out"), Vec::new());
        report.seconds = 0.0;
        out.save(&mut report, &Cancel::default()).unwrap();
        std::fs::read_to_string(out.json()).unwrap()
    };
    assert_eq!(
        json(Report::merge(&paths).unwrap()),
        json(explore(one_job(), Guests::default()))
    );
}

#[test]
fn a_recovery_that_reports_its_writes_is_crashed_in_turn() {
    // Recovery moves a record from sector 2 to sector 0, and must flush before it erases the first.
    let failures = |flushes: bool| {
        let checker = check_with(move |crash| {
            let disk = crash.recorder();
            match &*letters(crash)? {
                "..." => return Ok(Outcome::fail(Failure::new("the record is gone"))),
                "..r" | "r.r" => {
                    disk.write_at(0, b"r")?;
                    flushes.then(|| disk.flush());
                    disk.write_at(1024, &[0; 512])?;
                }
                _ => {}
            }
            Ok(Outcome::pass().with_recovery(disk.finish()))
        });
        let base = Recorder::new(Arc::new([[0; 512], [0; 512], [b'r'; 512]].concat())).finish();
        Explorer::new(Settings::default(), &base, checker)
            .unwrap()
            .explore()
            .unwrap()
            .groups
    };
    assert!(failures(true).is_empty());
    let example = failures(false).remove(0).example.unwrap();
    assert_eq!(
        (&*example.state, example.detail.trim()),
        ("at0/at2,lose0", "the record is gone:")
    );
}

#[test]
fn what_would_test_nothing_is_an_error() {
    let error = |settings, workload: Vec<Recording>| {
        let explorer = Explorer::new(settings, &workload, check_with(|_| Ok(Outcome::pass())));
        explorer
            .and_then(|mut it| it.explore())
            .err()
            .unwrap()
            .to_string()
    };
    let mut no_budget = Settings::default();
    no_budget.max_states = 0;
    assert!(error(no_budget, vec![recording(0)]).contains("no states"));
    assert!(error(Settings::default(), Vec::new()).contains("no recording"));
    assert!(error(Settings::default(), vec![Recorder::blank(512).finish()]).contains("no write"));
}

#[test]
fn cancelling_ends_the_exploration_at_the_next_check() {
    let (checker, workload) = (Guests::default(), recording(b'x'));
    let (checks, seen) = (checker.checks.clone(), checker.checks.clone());
    let explorer = Explorer::new(one_job(), &workload, checker).unwrap();
    let ended = explorer
        .cancel(Cancel::when(move || seen.load(Relaxed) > 0))
        .explore();
    assert_eq!(
        (ended.err().unwrap().to_string(), checks.load(Relaxed)),
        ("interrupted".into(), 1)
    );
}
