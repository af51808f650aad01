//! Finds QEMU and spells its options, for our guest and for the user's own command.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;
use std::process::Command;
use std::sync::OnceLock;

use anyhow::{Context, Result, bail, ensure};

const OLDEST: (u32, u32) = (6, 2);
const INSTALL: &str = "on Debian or Ubuntu, `apt install qemu-system-x86`";
/// What QEMU gives a PC or a RISC-V `virt` machine that has no `-m`.
const DEFAULT_MEMORY: &str = "128M";

/// The x86-64 QEMU that boots our guest: `$FAULTBLK_QEMU`, or the one on the path.
pub(crate) fn find() -> Result<&'static OsString> {
    static FOUND: OnceLock<OsString> = OnceLock::new();
    if let Some(program) = FOUND.get() {
        return Ok(program);
    }
    let program = std::env::var_os("FAULTBLK_QEMU").unwrap_or("qemu-system-x86_64".into());
    let (name, (major, minor)) = (program.display(), OLDEST);
    let found = version(&program).with_context(|| {
        format!("cannot run {name}; install QEMU {major}.{minor} or later ({INSTALL})")
    })?;
    let mut numbers = found.split('.').map(|part| part.parse().unwrap_or(0));
    ensure!(
        (numbers.next().unwrap_or(0), numbers.next().unwrap_or(0)) >= OLDEST,
        "{name} is version {found}; install QEMU {major}.{minor} or later ({INSTALL})"
    );
    Ok(FOUND.get_or_init(|| program))
}

/// The version, such as `10.0.2`, of one of QEMU's programs.
pub(crate) fn version(program: &OsStr) -> Result<String> {
    let output = Command::new(program).arg("--version").output()?;
    let text = String::from_utf8_lossy(&output.stdout);
    let mut words = text
        .split_whitespace()
        .skip_while(|&word| word != "version");
    Ok(words.nth(1).context("it printed no version")?.to_owned())
}

/// `prefix` and then `path`, whose commas are doubled so that they do not start another option.
pub(crate) fn with_path(prefix: &str, path: &Path) -> OsString {
    let mut option = prefix.as_bytes().to_vec();
    for &byte in path.as_os_str().as_bytes() {
        option.push(byte);
        if byte == b',' {
            option.push(byte);
        }
    }
    OsString::from_vec(option)
}

/// Puts all of the guest's memory where a vhost-user back end can map it.
pub(crate) fn shared_memory(size: &str) -> [OsString; 4] {
    let object = format!("memory-backend-memfd,id=faultblk-ram,size={size},share=on");
    [
        "-object",
        &object,
        "-machine",
        "memory-backend=faultblk-ram",
    ]
    .map(OsString::from)
}

/// Connects `device` to the back end at `socket`.
pub(crate) fn vhost_user_disk(index: usize, socket: &Path, device: &str) -> [OsString; 4] {
    [
        "-chardev".into(),
        with_path(&format!("socket,id=faultblk{index},path="), socket),
        "-device".into(),
        format!("{device},chardev=faultblk{index}").into(),
    ]
}

/// The arguments to add to the user's QEMU `command` to give its guest the disk at `socket`.
pub(crate) fn attach(command: &[OsString], socket: &Path) -> Result<Vec<OsString>> {
    let words: Vec<_> = command.iter().map(|word| word.to_string_lossy()).collect();
    let words: Vec<&str> = words.iter().map(AsRef::as_ref).collect();
    let machine: Vec<_> = properties(&words, &["machine", "M"]).collect();
    let mut added = Vec::new();

    // Memory that the user laid out stays as it is; the device says so if it is not shared.
    let mut layout = machine.iter().copied().chain(properties(&words, &["numa"]));
    if !layout.any(|part| part.starts_with("memory-backend=") || part.starts_with("memdev=")) {
        added.extend(shared_memory(&memory_size(&words)?));
    }

    let is = |name| {
        machine
            .iter()
            .any(|part| part.trim_start_matches("type=") == name)
    };
    let riscv = words.iter().any(|word| word.contains("qemu-system-riscv"));
    if riscv {
        ensure!(
            is("virt"),
            "on RISC-V the disk can be added only to `-machine virt`"
        );
        let bus = (0..8)
            .map(|slot| format!("virtio-mmio-bus.{slot}"))
            .find(|bus| !words.iter().any(|word| word.contains(bus)))
            .context("every virtio-mmio bus is taken")?;
        added.extend(["-global", "virtio-mmio.force-legacy=false"].map(OsString::from));
        let device = format!("vhost-user-blk,num-queues=1,bus={bus}");
        added.extend(vhost_user_disk(0, socket, &device));
    } else {
        added.extend(vhost_user_disk(0, socket, "vhost-user-blk-pci"));
    }
    Ok(added)
}

/// The comma-separated parts of every value given to one of `options`.
fn properties<'a>(words: &'a [&str], options: &'a [&str]) -> impl Iterator<Item = &'a str> {
    let named =
        |word: &str| word.starts_with('-') && options.contains(&word.trim_start_matches('-'));
    let values = words.windows(2).filter(move |pair| named(pair[0]));
    values.flat_map(|pair| pair[1].split(','))
}

/// The last size given to `-m`, with its unit: a bare number there means MiB.
fn memory_size(words: &[&str]) -> Result<String> {
    let sizes = properties(words, &["m"]).map(|part| part.trim_start_matches("size="));
    let size = sizes
        .filter(|part| !part.contains('='))
        .last()
        .unwrap_or(DEFAULT_MEMORY);
    match size.as_bytes() {
        [b'0'..=b'9', .., unit] if unit.is_ascii_alphabetic() => Ok(size.to_owned()),
        [b'0'..=b'9', ..] => Ok(format!("{size}M")),
        _ => bail!("`-m {size}` is not a size"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn added(command: &str) -> Result<String> {
        let words: Vec<OsString> = command.split(' ').map(OsString::from).collect();
        let added = attach(&words, Path::new("/a,b"))?;
        Ok(added.join(OsStr::new(" ")).into_string().unwrap())
    }

    #[test]
    fn shared_memory_is_as_large_as_the_guests() {
        for (option, size) in [
            ("-nographic", "128M"),
            ("-m 8", "8M"),
            ("-m 512", "512M"),
            ("--m 1.5G", "1.5G"),
            ("-m 1G -m slots=2,size=2g,maxmem=4G", "2g"),
        ] {
            let added = added(&format!("qemu-system-x86_64 {option}")).unwrap();
            assert!(added.contains(&format!("size={size},share=on")), "{added}");
        }
        assert!(added("qemu-system-x86_64 -m lots").is_err());
    }

    #[test]
    fn the_users_own_memory_layout_is_kept() {
        for option in ["-M q35,memory-backend=m", "-numa node,memdev=m"] {
            assert_eq!(
                added(&format!("qemu-system-x86_64 {option}")).unwrap(),
                "-chardev socket,id=faultblk0,path=/a,,b -device vhost-user-blk-pci,chardev=faultblk0"
            );
        }
    }

    #[test]
    fn riscv_gets_the_first_free_mmio_bus() {
        let virt = "qemu-system-riscv64 -machine virt";
        assert!(added(virt).unwrap().contains("bus=virtio-mmio-bus.0,"));
        let taken = format!("{virt} -device virtio-net-device,bus=virtio-mmio-bus.0");
        assert!(added(&taken).unwrap().contains("bus=virtio-mmio-bus.1,"));
        assert!(added("qemu-system-riscv64 -M spike").is_err());
    }
}
