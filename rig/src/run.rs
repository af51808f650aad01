//! `faultblk run`: boots our guest, or the user's own QEMU command, on an image.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use anyhow::{Result, bail, ensure};
use clap::{Parser, value_parser};
use faultblk_units::{parse_duration, parse_size};
use faultblk_vm::{Accel, Backend, End, OnCut, OwnGuest, Stop, Supervision, Terminal};
use faultblkd::{Config, Control, Event, FaultOptions};

use crate::backend::BackendProcess;
pub(crate) use crate::guest::read_script;
use crate::{Verdict, guest, interrupt, qemu};

/// The guest's status for bad syntax, arguments or options, which are no failure of the disk's.
const WRONG_USE: i32 = 2;

/// Boot our guest's shell, a script or your own QEMU command on an image
#[derive(Parser)]
pub(crate) struct Args {
    /// The disk; an empty file system is made if it is missing
    #[arg(long)]
    image: PathBuf,
    /// The format of an image that has to be made [default: xv6]
    #[arg(long, value_name = "F")]
    format: Option<fs_core::Format>,
    /// The size of an image that has to be made
    #[arg(long, value_parser = parse_size)]
    size: Option<u64>,
    /// End the guest after this long
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    timeout: Option<Duration>,
    /// What a power cut does to QEMU
    #[arg(long, value_enum, default_value_t, value_name = "WHAT")]
    on_cut: OnCut,
    #[command(flatten, next_help_heading = "Faults")]
    faults: FaultOptions,
    #[command(flatten, next_help_heading = "Our guest")]
    ours: OurGuest,
    /// Your QEMU command, to which shared memory and the disk are added
    #[arg(last = true, value_name = "QEMU COMMAND", conflicts_with = "OurGuest", help_heading = None)]
    command: Vec<OsString>,
}

#[derive(clap::Args)]
struct OurGuest {
    /// Run these shell commands instead of reading the terminal
    #[arg(long, value_name = "FILE")]
    script: Option<PathBuf>,
    /// CPUs, each with a virtqueue
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u32).range(1..=i64::from(OwnGuest::MAX_CPUS)))]
    cpus: u32,
    /// Mount options for the root, such as nolog or noflush
    #[arg(long, value_name = "OPTIONS")]
    mount: Option<String>,
    /// Add to the kernel's command line
    #[arg(long, value_name = "TEXT")]
    append: Vec<String>,
    /// Attach a further image, without faults, as vdb, vdc and so on
    #[arg(long, value_name = "IMAGE")]
    disk: Vec<PathBuf>,
    /// What serves the disks; only our device has faults
    #[arg(long, value_enum, default_value_t)]
    backend: Server,
    /// How QEMU runs the guest
    #[arg(long, value_enum, default_value_t)]
    accel: Accel,
}

#[derive(Clone, Copy, Default, clap::ValueEnum)]
enum Server {
    /// Our device
    #[default]
    Faultblk,
    /// qemu-storage-daemon
    StorageDaemon,
    /// QEMU's own virtio-blk
    Builtin,
}

pub(crate) fn main(args: Args) -> Result<Verdict> {
    // Whatever can be refused is, before an image is made.
    let script = args.ours.script.as_deref().map(read_script).transpose()?;
    if args.command.is_empty() {
        faultblk_vm::qemu::find()?;
    }
    let (root, _process) = args.open(&args.image, &args.faults)?;
    if let Some(device) = root.control() {
        note!("seed {}", device.stats()?.seed);
    }

    let mut watch = Supervision::new(interrupt::token());
    (watch.timeout, watch.on_cut) = (args.timeout, args.on_cut);
    watch.on_event = Some(|event| {
        if !matches!(event, Event::Connected | Event::Disconnected) {
            note!("{event}");
        }
    });
    let verdict = if args.command.is_empty() {
        our_guest(&args, script, &root, watch)
    } else {
        users_guest(&args.command, &root, watch)
    };
    for rule in root.stop()? {
        note!("rule {} never fired: {}", rule.id, rule.rule);
    }
    verdict
}

/// What `faultblk run` does with these three arguments and no others.
pub(crate) fn boot(image: &Path, script: Option<&Path>, command: &[OsString]) -> Result<Verdict> {
    let mut args = Args::parse_from(["run", "--image", "-"]);
    args.image = image.to_owned();
    args.ours.script = script.map(Path::to_owned);
    args.command = command.to_vec();
    main(args)
}

impl Args {
    /// Serves `image`, making it first if it is missing.
    fn open(
        &self,
        image: &Path,
        faults: &FaultOptions,
    ) -> Result<(Backend, Option<BackendProcess>)> {
        let has_faults = !faults.fault.is_empty()
            || faults.volatile_cache
            || [&faults.fault_file, &faults.record, &faults.control]
                .iter()
                .any(|path| path.is_some());
        ensure!(
            !has_faults || matches!(self.ours.backend, Server::Faultblk),
            "the fault options need --backend faultblk"
        );
        if image.symlink_metadata().is_err() {
            let mut recipe = self.format.map(xv6fs::Recipe::new).unwrap_or_default();
            recipe.size = self.size;
            xv6fs::make(image, &recipe)?;
            note!("made {}", image.display());
        }
        Ok(match self.ours.backend {
            Server::Faultblk => {
                let mut config = Config::new(image);
                config.faults = faults.clone();
                (Backend::serve(&config)?, None)
            }
            Server::StorageDaemon => {
                let process = BackendProcess::storage_daemon(image, "aio=threads", self.ours.cpus)?;
                (Backend::external(process.socket()), Some(process))
            }
            Server::Builtin => (Backend::builtin(image), None),
        })
    }
}

fn our_guest(
    args: &Args,
    script: Option<Vec<u8>>,
    root: &Backend,
    watch: Supervision,
) -> Result<Verdict> {
    let others = args
        .ours
        .disk
        .iter()
        .map(|image| args.open(image, &FaultOptions::default()));
    let others = others.collect::<Result<Vec<_>>>()?;
    let disks: Vec<_> = std::iter::once(root)
        .chain(others.iter().map(|other| &other.0))
        .collect();

    let terminal = script.is_none().then(|| Terminal::save().pass_keys());
    let mut guest = guest::interactive();
    guest.script = script;
    guest.cpus = args.ours.cpus;
    guest.accel = args.ours.accel;
    guest.mount = args.ours.mount.clone();
    guest.append = args.ours.append.clone();
    guest.supervision = watch;
    guest.echo = true;
    let run = guest.run(&disks, |line| {
        if let Some(blocks) = line
            .strip_prefix("mounted replayed=")
            .filter(|&blocks| blocks != "0")
        {
            note!("the guest replayed {blocks} blocks from its log");
        }
        anyhow::Ok(())
    })?;
    drop(terminal);
    ensure!(run.end != End::Exited(WRONG_USE), "{}", run.end);
    Ok(conclude(run.end))
}

fn users_guest(words: &[OsString], disk: &Backend, watch: Supervision) -> Result<Verdict> {
    let (socket, device) = disk
        .socket()
        .zip(disk.control())
        .expect("the device is ours");
    let mut command = Command::new(&words[0]);
    command
        .args(&words[1..])
        .args(qemu::attach(words, &socket)?);

    let terminal = Terminal::save();
    let stop = faultblk_vm::qemu::start(command, device, &watch)?.wait()?;
    drop(terminal);
    Ok(conclude(match stop {
        Stop::Exited(status) if status.success() => End::Exited(0),
        Stop::Exited(status) if device.stats()?.connections == 0 => {
            bail!("QEMU ended before it reached the disk ({status})")
        }
        Stop::Exited(status) => End::Died(format!("QEMU ended ({status})")),
        Stop::PowerCut => End::PowerCut,
        _ => End::TimedOut,
    }))
}

fn conclude(end: End) -> Verdict {
    if end == End::Exited(0) {
        return Verdict::Fine;
    }
    note!("{end}");
    Verdict::Failed
}
