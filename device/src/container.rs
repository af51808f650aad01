//! Recognises files that hold a disk but are not one: container formats and compressed files.
//!
//! The device serves a file's bytes as they are. A guest that is given a container sees its
//! header as sector 0, and one write can ruin it, so such a file is refused unless the user says
//! that it is raw. File systems, ISO images, plain tar archives and LUKS2 volumes are not
//! containers: guests read them as they are.
//!
//! ```
//! # let dir = tempfile::tempdir()?;
//! # let image = dir.path().join("cloud.img");
//! # std::fs::write(&image, b"QFI\xfb\0\0\0\x03")?;
//! let container = faultblkd::container::probe(&image)?.expect("a qcow2 image");
//! assert_eq!(container.name(), "qcow2");
//! assert!(container.refusal(&image).contains("qemu-img convert -f qcow2 -O raw"));
//! # Ok::<(), std::io::Error>(())
//! ```

use std::fs::File;
use std::io::{self, Seek, SeekFrom};
use std::os::unix::fs::{FileExt, FileTypeExt};
use std::path::{Path, PathBuf};

/// How much of a file's start is examined.
const HEAD: u64 = 2048;
/// The size of the footer that some formats end with.
const FOOTER: u64 = 512;

/// A format that wraps a disk's contents.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Container {
    name: &'static str,
    conversion: Conversion,
}

/// How a raw image is made from a container.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Conversion {
    /// By `qemu-img`, which knows the format by this name.
    Qemu(&'static str),
    /// By `qemu-img`, with a passphrase.
    Luks,
    /// By this command line, with `IN` and `OUT` for the two files.
    Command(&'static str),
}

/// The first and last bytes of a file.
struct Sample {
    head: Vec<u8>,
    footer: Vec<u8>,
}

/// Says which container format the file or block device at `path` is in, if any.
pub fn probe(path: impl AsRef<Path>) -> io::Result<Option<Container>> {
    // Opening anything else, such as a named pipe, could block.
    let kind = path.as_ref().metadata()?.file_type();
    if !kind.is_file() && !kind.is_block_device() {
        return Ok(None);
    }
    Ok(Sample::take(&File::open(path)?)?.identify())
}

impl Container {
    /// The format's usual name, such as `qcow2` or `gzip`.
    pub fn name(&self) -> &'static str {
        self.name
    }

    /// What `qemu-img convert -f` calls it, if that can read it with no other option.
    pub fn qemu_format(&self) -> Option<&'static str> {
        match self.conversion {
            Conversion::Qemu(format) => Some(format),
            Conversion::Luks | Conversion::Command(_) => None,
        }
    }

    /// Why the file at `path` is not served, with a command that converts it to a new file.
    pub fn refusal(&self, path: impl AsRef<Path>) -> String {
        let path = path.as_ref();
        let (input, output) = (argument(path), quote(&argument(&unused_raw_name(path))));
        let command = match self.conversion {
            Conversion::Qemu(format) => {
                format!(
                    "qemu-img convert -f {format} -O raw {} {output}",
                    quote(&input)
                )
            }
            Conversion::Luks => {
                let file = input.replace(',', ",,");
                let options = quote(&format!("driver=luks,key-secret=key,file.filename={file}"));
                format!(
                    "qemu-img convert --object secret,id=key,file=PASSPHRASE_FILE \
                     --image-opts {options} -O raw {output}"
                )
            }
            Conversion::Command(line) => {
                let input = quote(&input);
                let words = line.split(' ').map(|word| match word {
                    "IN" => &input,
                    "OUT" => &output,
                    word => word,
                });
                words.collect::<Vec<_>>().join(" ")
            }
        };
        format!(
            "{} is in {} format, not a raw disk image, and a guest's write could ruin it. \
             Convert it with `{command}`, or give --raw to serve its bytes as they are",
            path.display(),
            self.name
        )
    }
}

impl Sample {
    fn take(mut file: &File) -> io::Result<Self> {
        let len = file.seek(SeekFrom::End(0))?;
        let read = |offset, len| {
            let mut bytes = vec![0; len as usize];
            file.read_exact_at(&mut bytes, offset).map(|()| bytes)
        };
        Ok(Self {
            head: read(0, len.min(HEAD))?,
            footer: read(len.saturating_sub(FOOTER), len.min(FOOTER))?,
        })
    }

    fn has(&self, offset: usize, magic: &[u8]) -> bool {
        let rest = self.head.get(offset..);
        rest.is_some_and(|rest| rest.starts_with(magic))
    }

    fn identify(&self) -> Option<Container> {
        use Conversion::{Command, Luks, Qemu};
        let starts = |magic| self.has(0, magic);
        // Early versions of Virtual PC wrote a footer of 511 bytes.
        let vhd_footer = |at: usize| self.footer.get(at..at + 8) == Some(b"conectix");
        let is_vhd = starts(b"conectix") || vhd_footer(0) || vhd_footer(1);
        let is_vmdk = starts(b"KDMV") || starts(b"COWD") || self.is_vmdk_descriptor();
        let is_parallels = starts(b"WithoutFreeSpace") || starts(b"WithouFreSpacExt");
        let is_bzip2 = starts(b"BZh") && self.has(4, b"1AY&SY");
        // Parallel zstd begins with a skippable frame that holds the size of the next one.
        let zstd_frame = |at| self.has(at, b"\x28\xb5\x2f\xfd");
        let is_zstd = zstd_frame(0) || starts(b"\x50\x2a\x4d\x18") && zstd_frame(12);
        #[rustfmt::skip]
        let formats = [
            (starts(b"QFI\xfb\0\0\0\x01"), "qcow", Qemu("qcow")),
            (starts(b"QFI\xfb"), "qcow2", Qemu("qcow2")),
            (starts(b"QED\0"), "qed", Qemu("qed")),
            (is_vmdk, "vmdk", Qemu("vmdk")),
            (self.has(64, b"\x7f\x10\xda\xbe"), "vdi", Qemu("vdi")),
            (starts(b"vhdxfile"), "vhdx", Qemu("vhdx")),
            (is_vhd, "vhd (vpc)", Qemu("vpc")),
            (is_parallels, "parallels", Qemu("parallels")),
            (self.footer.starts_with(b"koly\0\0\0\x04"), "dmg", Qemu("dmg")),
            (starts(b"Bochs Virtual HD Image"), "bochs", Qemu("bochs")),
            (starts(b"#!/bin/sh\n#V2.0 Format\n"), "cloop", Qemu("cloop")),
            (starts(b"LUKS\xba\xbe\0\x01"), "luks", Luks),
            (starts(b"\x3a\xff\x26\xed"), "Android sparse", Command("simg2img IN OUT")),
            (self.is_ova(), "ova", Command("tar -xkf IN")),
            (starts(b"\x1f\x8b\x08"), "gzip", Command("gzip -dc IN > OUT")),
            (starts(b"\xfd7zXZ\0"), "xz", Command("xz -dc IN > OUT")),
            (is_zstd, "zstd", Command("zstd -dc IN > OUT")),
            (is_bzip2, "bzip2", Command("bzip2 -dc IN > OUT")),
            (starts(b"\x04\x22\x4d\x18"), "lz4", Command("lz4 -dc IN > OUT")),
            (starts(b"LZIP\x01"), "lzip", Command("lzip -dc IN > OUT")),
            (starts(b"PK\x03\x04"), "zip", Command("unzip IN")),
            (starts(b"7z\xbc\xaf\x27\x1c"), "7z", Command("7z x IN")),
        ];
        let (_, name, conversion) = formats.into_iter().find(|(matches, ..)| *matches)?;
        Some(Container { name, conversion })
    }

    /// A text file that names the files in which a VMDK keeps its data.
    fn is_vmdk_descriptor(&self) -> bool {
        let mut lines = self
            .head
            .split(|&byte| byte == b'\n')
            .map(<[u8]>::trim_ascii);
        let first_setting = lines.find(|line| !line.is_empty() && !line.starts_with(b"#"));
        self.has(0, b"# Disk DescriptorFile")
            || matches!(
                first_setting,
                Some(b"version=1" | b"version=2" | b"version=3")
            )
    }

    /// A tar archive whose first member describes a virtual machine.
    fn is_ova(&self) -> bool {
        let name = self.head.split(|&byte| byte == 0).next();
        self.has(257, b"ustar") && name.is_some_and(|name| name.ends_with(b".ovf"))
    }
}

/// A name for the converted image under which the advised command overwrites nothing.
fn unused_raw_name(path: &Path) -> PathBuf {
    let is_file = path.metadata().is_ok_and(|found| found.is_file());
    let base = if is_file { path } else { Path::new("disk") };
    let numbered = (2..).map(|number| base.with_extension(format!("{number}.raw")));
    let mut names = [base.with_extension("raw")].into_iter().chain(numbered);
    let unused = names.find(|name| name.symlink_metadata().is_err());
    unused.expect("the numbers do not run out")
}

/// A path that no program takes for an option, nor QEMU for a protocol.
fn argument(path: &Path) -> String {
    let text = path.to_string_lossy();
    match path.is_relative() && (text.starts_with('-') || text.contains(':')) {
        true => format!("./{text}"),
        false => text.into_owned(),
    }
}

/// One word for a POSIX shell.
fn quote(text: &str) -> String {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "+,-./:=@_".contains(c);
    match text.chars().all(is_plain) {
        true => text.to_owned(),
        false => format!("'{}'", text.replace('\'', r"'\''")),
    }
}
