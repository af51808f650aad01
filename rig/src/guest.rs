//! One boot of our guest. COM1 is its console. On COM2 it reports what it has done, a line at a
//! time, and stands still until we answer, so that a mark lands between the right two writes.

use std::cell::Cell;
use std::fmt;
use std::future::pending;
use std::io::Write;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Result, anyhow, bail, ensure};
use faultblkd::Control;
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::time::{sleep, timeout};

use crate::disk::Disk;
use crate::machine::{Machine, Stop, Watch};
use crate::{interrupt, qemu, scratch, terminal};

const KERNEL: &[u8] = include_bytes!(env!("GUEST_KERNEL"));
const MEMORY: &str = "128M";
pub(crate) const MAX_CPUS: u32 = 16;
pub(crate) const MAX_SCRIPT: u64 = 4 << 20;
/// The most that is kept of the console or of QEMU's messages, and the longest line on COM2.
const MAX_TEXT: u64 = 16 << 20;
const KVM_HANGS: &str = "KVM opened but does not run guests here, which is common inside a \
                         virtual machine; leave out --accel kvm";

/// How QEMU runs the guest's instructions.
#[derive(Clone, Copy, Default, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Accel {
    /// Emulate them, which works everywhere
    #[default]
    Tcg,
    /// Run them on the host's CPU
    Kvm,
}

/// What to boot.
#[derive(Clone)]
pub(crate) struct Guest {
    /// With none, the shell reads our standard input.
    pub(crate) script: Option<Vec<u8>>,
    pub(crate) cpus: u32,
    pub(crate) accel: Accel,
    /// Mount options for the root volume.
    pub(crate) mount: Option<String>,
    /// Further words for the kernel's command line.
    pub(crate) append: Vec<String>,
    pub(crate) watch: Watch,
    /// Copy the console to stdout instead of keeping it.
    pub(crate) echo: bool,
}

/// What came of a boot.
pub(crate) struct Run {
    pub(crate) end: End,
    pub(crate) console: String,
    /// Blocks replayed from the log, once the root is mounted.
    pub(crate) replayed: Option<u64>,
}

/// How a boot ended.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum End {
    /// The shell's exit status.
    Exited(i32),
    PowerCut,
    TimedOut,
    /// QEMU ended without the guest's last word.
    Died(String),
}

impl fmt::Display for End {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Exited(status) => write!(f, "the script ended with status {status}"),
            Self::PowerCut => write!(f, "the power was cut"),
            Self::TimedOut => write!(f, "the guest timed out"),
            Self::Died(how) => write!(f, "the guest died: {how}"),
        }
    }
}

impl Run {
    /// Fails, quoting the console, unless the boot ended as `expected`.
    pub(crate) fn ended(self, expected: End) -> Result<Self> {
        ensure!(
            self.end == expected,
            "{}\n{}",
            self.end,
            self.console.trim_end()
        );
        Ok(self)
    }
}

/// What the guest has said on COM2 so far.
#[derive(Default)]
struct Progress {
    up: Cell<bool>,
    replayed: Cell<Option<u64>>,
    status: Cell<Option<i32>>,
}

type OnLine<'a> = &'a mut dyn FnMut(&str) -> Result<()>;

impl Guest {
    /// A quiet guest with one emulated CPU.
    pub(crate) fn with_script(script: impl Into<Vec<u8>>) -> Self {
        Self {
            script: Some(script.into()),
            cpus: 1,
            accel: Accel::Tcg,
            mount: None,
            append: Vec::new(),
            watch: Watch {
                timeout: Some(Duration::from_secs(300)),
                ..Watch::default()
            },
            echo: false,
        }
    }

    /// Boots with the first of `disks` as root. `on_line` sees each line from COM2.
    pub(crate) fn run(&self, disks: &[&Disk], on_line: OnLine) -> Result<Run> {
        let files = scratch::files()?;
        let mut command = self.command(disks, files.path())?;
        let (console, com1) = UnixStream::pair()?;
        let (channel, com2) = UnixStream::pair()?;
        command
            .stdin(OwnedFd::from(com1))
            .stdout(OwnedFd::from(com2));
        command.stderr(Stdio::piped());
        interrupt::runtime()?.block_on(self.attend(command, disks[0], [console, channel], on_line))
    }

    fn command(&self, disks: &[&Disk], files: &Path) -> Result<Command> {
        let mut command = Command::new(qemu::find()?);
        command.args(["-machine", "q35", "-cpu", "max", "-m", MEMORY]);
        command.args([
            "-accel",
            if self.accel == Accel::Kvm {
                "kvm"
            } else {
                "tcg"
            },
        ]);
        command.args(["-smp", &self.cpus.to_string()]);
        command.args(["-nodefaults", "-display", "none", "-no-reboot"]);
        command.args(qemu::shared_memory(MEMORY));
        command.args(["-device", "isa-debug-exit,iobase=0xf4,iosize=4"]);
        // The two serial ports are the sockets that QEMU is given as stdin and stdout.
        command.args(["-chardev", "socket,id=com1,fd=0", "-serial", "chardev:com1"]);
        command.args(["-chardev", "socket,id=com2,fd=1", "-serial", "chardev:com2"]);
        for (index, disk) in disks.iter().enumerate() {
            command.args(disk.qemu_arguments(index, self.cpus)?);
        }

        std::fs::write(files.join("kernel"), KERNEL)?;
        command.arg("-kernel").arg(files.join("kernel"));
        if let Some(script) = &self.script {
            // QEMU refuses an empty module.
            let script = if script.is_empty() {
                b"\n"
            } else {
                &script[..]
            };
            std::fs::write(files.join("script"), script)?;
            command.arg("-initrd").arg(files.join("script"));
        }
        let mount = self
            .mount
            .iter()
            .map(|options| format!("mount={}", options.replace(' ', "")));
        let words: Vec<_> = mount.chain(self.append.iter().cloned()).collect();
        command.args(["-append", &words.join(" ")]);
        Ok(command)
    }

    async fn attend(
        &self,
        command: Command,
        root: &Disk,
        [console, channel]: [UnixStream; 2],
        on_line: OnLine<'_>,
    ) -> Result<Run> {
        let mut machine = Machine::start(command, root.control())?;
        let stderr = machine.qemu.stderr.take().expect("stderr is piped");
        let progress = Progress::default();
        let (console, keyboard) = into_async(console)?.into_split();
        // QEMU takes a half-closed socket for a closed one, so an unused half must stay open.
        let (keyboard, _unused) = match self.script {
            None => (Some(keyboard), None),
            Some(_) => (None, Some(keyboard)),
        };

        let (mut printed, mut messages) = (Vec::new(), Vec::new());
        let (trouble, troubled) = tokio::sync::oneshot::channel();
        let converse = async {
            let channel = into_async(channel)?;
            answer(channel, root, &progress, keyboard, on_line).await
        };
        // These end when QEMU does, having read all that it wrote.
        let listen = async {
            tokio::join!(
                collect(console, &mut printed, self.echo),
                collect(stderr, &mut messages, false),
                async { converse.await.map_err(|error| trouble.send(error)) },
            )
        };
        let trouble = async {
            tokio::select! {
                Ok(error) = troubled => error,
                error = self.never_comes_up(&progress) => error,
            }
        };
        let stop = {
            let mut listen = std::pin::pin!(listen);
            let mut supervise = std::pin::pin!(machine.supervise(self.watch, trouble));
            tokio::select! {
                stop = &mut supervise => {
                    let _ = timeout(Duration::from_secs(10), listen).await;
                    stop?
                }
                _ = &mut listen => supervise.await?,
            }
        };
        Ok(Run {
            end: self.judge(stop, &progress, String::from_utf8_lossy(&messages).trim())?,
            console: String::from_utf8_lossy(&printed).into_owned(),
            replayed: progress.replayed.get(),
        })
    }

    async fn never_comes_up(&self, progress: &Progress) -> anyhow::Error {
        let seconds = if self.accel == Accel::Kvm { 10 } else { 120 };
        sleep(Duration::from_secs(seconds)).await;
        if progress.up.get() {
            pending::<()>().await;
        }
        self.did_not_start()
    }

    fn did_not_start(&self) -> anyhow::Error {
        match self.accel {
            Accel::Kvm => anyhow!("the guest did not start in time: {KVM_HANGS}"),
            Accel::Tcg => anyhow!("the guest did not start in time"),
        }
    }

    fn judge(&self, stop: Stop, progress: &Progress, messages: &str) -> Result<End> {
        Ok(match (stop, progress.status.get()) {
            (Stop::PowerCut, _) => End::PowerCut,
            (_, Some(status)) => End::Exited(status),
            (Stop::TimedOut, None) if progress.up.get() => End::TimedOut,
            (Stop::TimedOut, None) => return Err(self.did_not_start()),
            (Stop::Exited(status), None) if progress.up.get() => End::Died(
                format!("QEMU ended ({status}) {messages}")
                    .trim_end()
                    .to_owned(),
            ),
            (Stop::Exited(status), None) => {
                bail!("QEMU ended before the guest started ({status}): {messages}")
            }
        })
    }
}

fn into_async(stream: UnixStream) -> Result<tokio::net::UnixStream> {
    stream.set_nonblocking(true)?;
    Ok(tokio::net::UnixStream::from_std(stream)?)
}

/// Reads `source` to its end, into `kept` or, with `echo`, to stdout.
async fn collect(mut source: impl AsyncRead + Unpin, kept: &mut Vec<u8>, echo: bool) {
    let mut buffer = [0; 4096];
    while let Ok(len @ 1..) = source.read(&mut buffer).await {
        if echo {
            let mut stdout = std::io::stdout();
            let _ = stdout
                .write_all(&buffer[..len])
                .and_then(|()| stdout.flush());
        } else if (kept.len() as u64) < MAX_TEXT {
            kept.extend(&buffer[..len]);
        }
    }
}

/// Deals with each line on COM2 and answers it, until QEMU ends.
async fn answer(
    channel: tokio::net::UnixStream,
    root: &Disk,
    progress: &Progress,
    mut keyboard: Option<tokio::net::unix::OwnedWriteHalf>,
    on_line: OnLine<'_>,
) -> Result<()> {
    let mut channel = BufReader::new(channel);
    let mut bytes = Vec::new();
    loop {
        bytes.clear();
        let _ = (&mut channel)
            .take(MAX_TEXT)
            .read_until(b'\n', &mut bytes)
            .await;
        ensure!(
            (bytes.len() as u64) < MAX_TEXT,
            "the guest sent an endless line"
        );
        // A line that a power cut interrupted was never said.
        let Some(line) = bytes.strip_suffix(b"\n").map(String::from_utf8_lossy) else {
            return Ok(());
        };
        match line.split_once(' ').unwrap_or((&line, "")) {
            ("up", _) => {
                progress.up.set(true);
                // Keys sent earlier would be lost when the guest resets its serial port.
                if let Some(keyboard) = keyboard.take() {
                    tokio::spawn(terminal::forward_keys(keyboard));
                }
            }
            ("mounted", rest) => {
                let blocks = rest.strip_prefix("replayed=");
                progress
                    .replayed
                    .set(blocks.and_then(|blocks| blocks.parse().ok()));
            }
            // A device that is not recording has nowhere to put a mark, which is fine.
            ("mark", text) => drop(root.control().map(|device| device.mark(text))),
            ("exit", status) => progress.status.set(status.parse().ok()),
            _ => {}
        }
        on_line(&line)?;
        let _ = channel.write_all(b"\n").await;
    }
}
