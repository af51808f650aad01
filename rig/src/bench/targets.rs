//! The project's performance targets, each a ratio within one run or a bound.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use faultblk_vm::{Backend, End, scratch};

use super::client::Wait;
use super::compare::{BARE, Cache, Candidate, Method, OURS};
use super::report::{Case, Target};
use super::work::{Sample, Work};
use super::{KIB, LARGE_READ, READ, READ_ALONE, WRITE};
use crate::backend::{BackendProcess, STORAGE_DAEMON};
use crate::guest;
use crate::usage::{self, Resources};

/// A group of targets that are measured together.
#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub(super) enum Group {
    /// 4 KiB reads at depth 1
    Latency,
    /// 4 KiB reads at depth 32
    Read,
    /// 4 KiB writes at depth 32
    Write,
    /// 128 KiB reads at depth 8
    Large,
    /// Reads and writes with O_DIRECT
    Direct,
    /// Reads from a cold cache
    Cold,
    /// A flush after each write
    Flush,
    /// Ten rules that match nothing
    Rules,
    /// --record with --volatile-cache
    Record,
    /// A guest attached and doing nothing
    Idle,
    /// How closely delay rules keep their time
    Delay,
}

/// Gathers cases and the targets that are read off them.
pub(super) struct Suite<'a> {
    method: Method<'a>,
    pub(super) cases: Vec<Case>,
    pub(super) targets: Vec<Target>,
}

impl<'a> Suite<'a> {
    pub(super) fn new(method: Method<'a>) -> Self {
        Self {
            method,
            cases: Vec::new(),
            targets: Vec::new(),
        }
    }

    pub(super) fn measure(&mut self, group: Group) -> Result<()> {
        let ours = Candidate::ours;
        match group {
            Group::Latency => self.against_peer(READ_ALONE, Cache::Warm, ours(), 2.0),
            Group::Read => {
                self.against_peer(READ, Cache::Warm, ours(), 3.0)?;
                let share = self.compare(OURS, BARE, |sample| Some(sample.requests_per_second))?;
                self.at_least(format!("{READ}: of the bare loop"), share, 0.8);
                self.cpu(READ)
            }
            Group::Write => self
                .against_peer(WRITE, Cache::Warm, ours(), 5.0)
                .and_then(|()| self.cpu(WRITE)),
            Group::Large => self.against_peer(LARGE_READ, Cache::Warm, ours(), 1.3),
            Group::Direct => {
                self.against_peer(READ, Cache::Direct, ours(), 1.0)?;
                self.against_peer(WRITE, Cache::Direct, ours(), 1.0)
            }
            Group::Cold => self.against_peer(READ, Cache::Cold, ours(), 1.0),
            Group::Flush => [1, 32].into_iter().try_for_each(|depth| {
                let work = Work {
                    flush: true,
                    ..Work::write(4 * KIB, depth)
                };
                self.against_peer(work, Cache::Warm, ours(), 1.0)
            }),
            Group::Rules => self.rules(),
            Group::Record => self.record(),
            Group::Idle => self.idle(),
            Group::Delay => self.delays(),
        }
    }

    /// Runs `ours` beside the peer, which it should beat by `factor`.
    fn against_peer(
        &mut self,
        work: Work,
        cache: Cache,
        ours: Candidate,
        factor: f64,
    ) -> Result<()> {
        let mut subjects = [vec![ours], self.method.peers(cache)?].concat();
        subjects.extend((cache == Cache::Warm && !work.flush).then_some(Candidate::Bare));
        let case = self.method.case(work, cache, &subjects)?;
        let row = &case.rows[0];
        let name = case.name.clone() + row.subject.trim_start_matches(OURS);
        self.at_least(name, row.ratio.context("no peer was measured")?, factor);
        self.cases.push(case);
        Ok(())
    }

    /// In the latest case, a `figure` of one subject over that of another.
    fn compare(&self, this: &str, that: &str, figure: fn(Sample) -> Option<f64>) -> Result<f64> {
        let of = |subject| self.cases.last()?.best(subject).and_then(figure);
        let (this, that) = of(this)
            .zip(of(that))
            .context("a figure cannot be measured here")?;
        Ok(this / that)
    }

    fn cpu(&mut self, work: Work) -> Result<()> {
        let share = self.compare(OURS, STORAGE_DAEMON, |sample| sample.cpu_us_per_request)?;
        self.at_most(format!("{work}: CPU per request"), share, 0.5, "x");
        Ok(())
    }

    fn rules(&mut self) -> Result<()> {
        // Rules of each shape that nearly match, since ten that are rejected at once would prove little.
        let last = self.method.file_size / 512 - 1;
        let rules = [
            "error,op=write".to_owned(),
            "error,op=flush,p=0.5".to_owned(),
            "drop,every=7".to_owned(),
            "tear,nth=3".to_owned(),
            "misdirect,after=9".to_owned(),
            "hang,queue=1".to_owned(),
            "throttle,queue=2,iops=10".to_owned(),
            "corrupt,op=read,queue=3".to_owned(),
            format!("bad-sector,queue=1,sectors=0-{last}"),
            format!("delay,op=write+discard,sectors=0-{last},time=1ms"),
        ];
        let (none, ten) = (format!("{OURS}, no rules"), format!("{OURS}, ten rules"));
        let subjects = [
            Candidate::Ours {
                name: none.clone(),
                flags: Vec::new(),
            },
            Candidate::Ours {
                name: ten.clone(),
                flags: rules.map(|rule| format!("--fault={rule}")).into(),
            },
        ];
        // The difference looked for is small, so it takes more repeats to see.
        let method = Method {
            repeats: self.method.repeats * 3,
            ..self.method
        };
        self.cases.push(method.case(READ, Cache::Warm, &subjects)?);
        let share = self.compare(&ten, &none, |sample| Some(sample.requests_per_second))?;
        self.at_least(format!("{READ}: ten idle rules against none"), share, 0.95);
        Ok(())
    }

    fn record(&mut self) -> Result<()> {
        let folder = scratch::within(self.method.scratch_parent)?;
        let log = folder
            .path()
            .join("log")
            .to_str()
            .context("--dir must be UTF-8")?
            .to_owned();
        let flags = vec!["--volatile-cache".into(), "--record".into(), log];
        let name = format!("{OURS} --record --volatile-cache");
        self.against_peer(WRITE, Cache::Warm, Candidate::Ours { name, flags }, 1.0)
    }

    /// The guest works first, so that the device has allocated its buffers and begun to poll.
    fn idle(&mut self) -> Result<()> {
        let scratch = self.method.scratch()?;
        let backend = BackendProcess::ours(&scratch.image(), &[])?;
        let pid = backend.pid();
        let mut guest = guest::with_script("bench write=50 ms=500\nmark a\nsleep 3s\nmark b\n");
        guest.mount = Some("none".into());
        guest.cpus = 4;
        let mut seen = Vec::new();
        let run = guest.run(&[&Backend::external(backend.socket())], |line| {
            if line.starts_with("mark ") {
                let cpu = usage::cpu_time(pid).context("cannot read the device's CPU time")?;
                seen.push((Instant::now(), cpu, Resources::of(pid)?));
            }
            anyhow::Ok(())
        })?;
        run.expect(End::Exited(0))?;
        let [(start, before, _), (end, after, resources)] = seen[..] else {
            unreachable!("the script ran to its end");
        };
        let percent = 100.0 * (after - before).div_duration_f64(end - start);
        self.at_most("idle with a guest: CPU".into(), percent, 1.0, "%");
        let mib = resources.private_kib as f64 / 1024.0;
        self.at_most("idle with a guest: private memory".into(), mib, 16.0, "MiB");
        Ok(())
    }

    /// The client polls, so that its own wake-up is not charged to the device.
    fn delays(&mut self) -> Result<()> {
        let scratch = self.method.scratch()?;
        for micros in [100, 300, 1_000, 10_000, 100_000] {
            let asked = Duration::from_micros(micros);
            let time = (self.method.time / 2).max(asked * 9);
            let method = Method {
                wait: Wait::Poll,
                time,
                ..self.method
            };
            let flags = vec![format!("--fault=delay,time={micros}us")];
            let subject = Candidate::Ours {
                name: OURS.into(),
                flags,
            };
            let median = method
                .sample(&scratch, READ_ALONE, Cache::Warm, &subject)?
                .p50_us;
            let (error, allowed) = ((median - micros as f64).abs(), (micros / 20).max(50) as f64);
            self.at_most(
                format!("delay of {asked:?}: error of the median"),
                error,
                allowed,
                "µs",
            );
        }
        Ok(())
    }

    fn at_least(&mut self, name: String, measured: f64, bound: f64) {
        let wanted = format!("at least {bound}");
        self.targets.push(Target {
            name,
            wanted,
            measured,
            unit: "x",
            met: measured >= bound,
        });
    }

    fn at_most(&mut self, name: String, measured: f64, bound: f64, unit: &'static str) {
        let wanted = format!("at most {bound}");
        self.targets.push(Target {
            name,
            wanted,
            measured,
            unit,
            met: measured <= bound,
        });
    }
}
