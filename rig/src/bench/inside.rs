//! Measures from inside our guest, through our driver, with the shell's `bench` command.

use std::collections::HashMap;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use faultblk_vm::{Accel, Backend, End};

use super::Failure;
use super::compare::{Method, OURS, ScratchImage};
use super::report::{Case, Row};
use super::work::{Sample, Work};
use crate::backend::BackendProcess;
use crate::{guest, output, usage};

const BUILTIN: &str = "QEMU virtio-blk";
/// The driver's defaults, and then each of its options changed in turn.
const DRIVERS: [&str; 4] = ["", "event_idx=off", "indirect=off", "poll=on"];

/// Runs `works` on our device and on QEMU's own, with each setting of the driver, in alternation.
pub(super) fn cases(method: &Method, works: &[Work], accel: Accel) -> Result<Vec<Case>> {
    let scratch = method.scratch()?;
    let subjects = [OURS, BUILTIN]
        .map(|device| DRIVERS.map(|driver| (device, driver)))
        .concat();
    let progress = output::progress(
        "booting the guest",
        method.repeats as usize * subjects.len(),
    );
    let mut samples = vec![vec![Vec::new(); subjects.len()]; works.len()];
    for _ in 0..method.repeats {
        for (index, &(device, driver)) in subjects.iter().enumerate() {
            let measured = boot(&scratch, device, driver, works, method.time, accel)?;
            for (samples, sample) in samples.iter_mut().zip(measured) {
                samples[index].push(sample);
            }
            progress.inc(1);
        }
    }

    let case = |(work, samples): (&Work, Vec<_>)| {
        let rows = subjects
            .iter()
            .zip(samples)
            .map(|((device, driver), samples)| {
                let driver = if driver.is_empty() {
                    "default driver"
                } else {
                    driver
                };
                Row::new(format!("{device}, {driver}"), samples)
            });
        Case::new(
            work.to_string(),
            *work,
            rows.collect(),
            &format!("{BUILTIN}, default"),
        )
    };
    Ok(works.iter().zip(samples).map(case).collect())
}

/// One boot, giving a sample for each of `works`.
fn boot(
    scratch: &ScratchImage,
    device: &str,
    driver: &str,
    works: &[Work],
    time: Duration,
    accel: Accel,
) -> Result<Vec<Sample>> {
    let process = (device == OURS).then(|| BackendProcess::ours(&scratch.image(), &[]));
    let process = process.transpose()?;
    let (disk, pid) = match &process {
        Some(process) => (Backend::external(process.socket()), Some(process.pid())),
        None => (Backend::builtin(scratch.image()), None),
    };

    // A short run comes first each time, so that QEMU has translated the code that is then timed.
    let commands = works.iter().map(
        |&Work {
             size,
             depth,
             queues,
             write_percent,
             ..
         }| {
            let bench =
                format!("bench size={size} depth={depth} queues={queues} write={write_percent}");
            let ms = time.as_millis().max(1);
            format!(
                "{bench} ms={}\nmark before\n{bench} ms={ms}\nmark after\n",
                ms.div_ceil(4)
            )
        },
    );
    let mut guest = guest::with_script(commands.collect::<String>());
    guest.cpus = works.iter().map(|work| work.queues).max().unwrap_or(1);
    guest.accel = accel;
    guest.mount = Some("none".into());
    guest.append.push(driver.into());
    guest.supervision.timeout = Some((time * 2 + Duration::from_secs(60)) * works.len() as u32);

    let mut cpu = Vec::new();
    let run = guest.run(&[&disk], |line| {
        if line.starts_with("mark ") {
            cpu.push(pid.and_then(usage::cpu_time));
        }
        anyhow::Ok(())
    })?;
    if run.end == End::Exited(1) {
        bail!(Failure(format!(
            "{device}: {}",
            run.console.lines().last().unwrap_or_default()
        )));
    }
    let console = run.expect(End::Exited(0))?.console;
    let timed = console.lines().skip(1).step_by(2).zip(cpu.chunks_exact(2));
    let sample = |(line, cpu): (&str, &[Option<Duration>])| {
        let spent = cpu[1].zip(cpu[0]).map(|(after, before)| after - before);
        parse(line, spent).with_context(|| format!("the guest printed {line:?}"))
    };
    timed.map(sample).collect()
}

fn parse(line: &str, cpu: Option<Duration>) -> Option<Sample> {
    let fields: HashMap<_, _> = line
        .split(' ')
        .filter_map(|pair| pair.split_once('='))
        .collect();
    let get = |key| fields.get(key)?.parse::<f64>().ok();
    let (requests, seconds) = (get("requests")?, get("nanos")? / 1e9);
    Some(Sample {
        requests_per_second: requests / seconds,
        bytes_per_second: get("bytes")? / seconds,
        p50_us: get("p50_ns")? / 1e3,
        p99_us: get("p99_ns")? / 1e3,
        p999_us: get("p999_ns")? / 1e3,
        kicks_per_request: Some(get("kicks")? / requests),
        interrupts_per_request: Some(get("interrupts")? / requests),
        cpu_us_per_request: cpu.map(|cpu| cpu.as_secs_f64() * 1e6 / requests),
    })
}
