//! A QEMU command line as a list of options that can be edited and written back.
//!
//! An option that is not edited comes back exactly as it was typed. The sections of a
//! `-readconfig` file join the list as the options that they stand for; if any of them is edited,
//! they all replace the file on the command line. `-set` is applied to the option that it names.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use super::config;
use super::props::Props;
use crate::error::Result;

/// The options that take no value, in QEMU 6.2 to 10.
const FLAGS: &str = "h help version S s snapshot nographic nodefaults daemonize no-reboot \
    no-shutdown enable-kvm usb mem-prealloc full-screen win2k-hack no-fd-bootchk preconfig \
    xen-attach xen-domid-restrict only-migratable no-user-config enable-sync-profile perfmap \
    jitdump semihosting old-param portrait no-acpi no-hpet singlestep curses sdl alt-grab \
    ctrl-grab no-quit enable-fips async-teardown audio-help";
/// The options whose value is free text, and so may start with a hyphen or be `help`.
const FREE_TEXT: [&str; 2] = ["append", "name"];
/// The options whose value is only a file's name, which may be `help` too.
const FILES: &str = "kernel initrd dtb bios pflash sd mtdblock cdrom hda hdb hdc hdd fda fdb \
    readconfig pidfile D";

/// One option and its value.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Arg {
    /// The option as typed. A disk named with no option has none.
    spelling: Option<OsString>,
    /// The option without hyphens, by its usual name. It is empty once the option is removed.
    name: String,
    value: Option<OsString>,
    /// Which `-readconfig` file it stands for or came from.
    config: Option<usize>,
}

impl Arg {
    pub(super) fn flag(name: &str) -> Self {
        Self {
            spelling: Some(format!("-{name}").into()),
            name: name.to_owned(),
            value: None,
            config: None,
        }
    }

    pub(super) fn new(name: &str, value: impl Into<OsString>) -> Self {
        Self {
            value: Some(value.into()),
            ..Self::flag(name)
        }
    }

    pub(super) fn name(&self) -> &str {
        &self.name
    }

    pub(super) fn value(&self) -> &OsStr {
        self.value.as_deref().unwrap_or_default()
    }

    pub(super) fn props(&self) -> Props {
        let implied = match self.name() {
            "device" | "blockdev" => "driver",
            "machine" | "numa" | "netdev" | "nic" | "net" => "type",
            "object" => "qom-type",
            "chardev" => "backend",
            "m" => "size",
            "smp" => "cpus",
            "boot" => "order",
            _ => "",
        };
        Props::parse(self.value(), implied)
    }

    pub(super) fn edit(&mut self, change: impl FnOnce(&mut Props)) {
        let mut props = self.props();
        let before = props.to_word();
        change(&mut props);
        if props.to_word() != before {
            self.value = Some(props.to_word());
        }
    }

    /// Takes it off the command line, without changing the index of any other.
    pub(super) fn remove(&mut self) {
        (self.spelling, self.value, self.config) = (None, None, None);
        self.name.clear();
    }

    fn words(&self) -> impl Iterator<Item = OsString> {
        self.spelling.clone().into_iter().chain(self.value.clone())
    }
}

impl std::fmt::Display for Arg {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        let words: Vec<_> = self.words().collect();
        write!(f, "`{}`", words.join(OsStr::new(" ")).display())
    }
}

#[derive(Debug)]
pub(super) struct Args {
    pub(super) list: Vec<Arg>,
    /// The sections of each `-readconfig` file, as they were read.
    configs: Vec<Vec<Arg>>,
}

impl Args {
    /// Parses the words after the program's name. Files are found from `dir`.
    pub(super) fn parse(words: &[OsString], dir: &Path) -> Result<Self> {
        let (mut list, mut configs) = (Vec::new(), Vec::new());
        for mut arg in split(words) {
            let mut sections = Vec::new();
            if arg.name == "readconfig" {
                for (name, props) in config::read(&dir.join(arg.value()))? {
                    let mut section = Arg::new(&name, props.to_word());
                    section.value = Some(section.props().to_word());
                    sections.push(section);
                }
                for member in sections.iter_mut().chain([&mut arg]) {
                    member.config = Some(configs.len());
                }
                configs.push(sections.clone());
            }
            if arg.name != "set" || apply_set(&arg, &mut list).is_none() {
                list.push(arg);
            }
            list.extend(sections);
        }
        Ok(Self { list, configs })
    }

    pub(super) fn words(&self) -> Vec<OsString> {
        let is_intact = |(number, original): (usize, &Vec<Arg>)| {
            let members = self.list.iter().filter(|arg| arg.config == Some(number));
            members.skip(1).eq(original)
        };
        let intact: Vec<_> = self.configs.iter().enumerate().map(is_intact).collect();
        let is_written = |arg: &&Arg| {
            arg.config
                .is_none_or(|number| intact[number] == (arg.name == "readconfig"))
        };
        let written = self.list.iter().filter(is_written);
        written.flat_map(Arg::words).collect()
    }

    pub(super) fn push(&mut self, name: &str, value: impl Into<OsString>) {
        self.list.push(Arg::new(name, value));
    }

    pub(super) fn has(&self, name: &str) -> bool {
        self.list.iter().any(|arg| arg.name == name)
    }

    /// The index and the properties of each use of an option.
    pub(super) fn all(&self, name: &str) -> Vec<(usize, Props)> {
        let uses = self.list.iter().enumerate();
        let uses = uses.filter(|(_, arg)| arg.name == name);
        uses.map(|(index, arg)| (index, arg.props())).collect()
    }

    /// The properties of an option whose uses add up, as those of `-machine` and `-m` do.
    pub(super) fn merged(&self, name: &str) -> Props {
        let uses = self.all(name).into_iter().map(|(_, props)| props);
        uses.fold(Props::default(), Props::merge)
    }

    /// The properties that `-global` gives to devices of type `driver`.
    pub(super) fn globals(&self, driver: &str) -> Props {
        let mut found = Props::default();
        for (_, props) in self.all("global") {
            if props.get("driver") == Some(driver)
                && let Some((property, value)) = props.get("property").zip(props.raw("value"))
            {
                found.set_text(property, value);
            }
            for (key, value) in props.iter() {
                if let Some((_, property)) = key.split_once('.').filter(|key| key.0 == driver) {
                    found.set_text(property, value);
                }
            }
        }
        found
    }
}

fn split(words: &[OsString]) -> Vec<Arg> {
    let is_option = |word: &OsString| word.as_bytes().starts_with(b"-");
    let (mut args, mut words) = (Vec::new(), words.iter().peekable());
    while let Some(word) = words.next() {
        if !is_option(word) {
            args.push(Arg {
                spelling: None,
                ..Arg::new("hda", word)
            });
            continue;
        }
        let typed = word.to_string_lossy();
        let name = match typed.trim_start_matches('-') {
            "M" => "machine",
            name => name,
        };
        // An option newer than our list is taken for a flag if another option follows it.
        let is_flag = FLAGS.split(' ').any(|flag| flag == name);
        let value =
            words.next_if(|next| !is_flag && (FREE_TEXT.contains(&name) || !is_option(next)));
        args.push(Arg {
            spelling: Some(word.clone()),
            value: value.cloned(),
            ..Arg::flag(name)
        });
    }
    args
}

/// Applies `-set GROUP.ID.KEY=VALUE` to the option that it names, if that is among `earlier`.
fn apply_set(set: &Arg, earlier: &mut [Arg]) -> Option<()> {
    let (path, value) = set.value().to_str()?.split_once('=')?;
    let (group, rest) = path.split_once('.')?;
    let (id, key) = rest.split_once('.')?;
    let is_named = |arg: &&mut Arg| arg.name == group && arg.props().get("id") == Some(id);
    let named = earlier.iter_mut().find(is_named)?;
    named.edit(|props| props.set_text(key, value));
    Some(())
}

/// Whether QEMU would only answer a question, such as `-version` or `-device help`, and run no guest.
pub(crate) fn is_query(words: &[OsString]) -> bool {
    let asks = |part: &str| {
        let (key, value) = part.split_once('=').unwrap_or(("type", part));
        matches!(value, "help" | "?")
            && ["type", "model", "format", "driver", "accel"].contains(&key)
    };
    split(words).iter().any(|arg| match arg.name() {
        "h" | "help" | "version" | "dump-vmstate" => true,
        "machine" if arg.props().has("dumpdtb") => true,
        "machine" if arg.props().get("type") == Some("none") => true,
        name if FREE_TEXT.contains(&name) || FILES.split(' ').any(|it| it == name) => false,
        name => name.ends_with("-help") || arg.value().to_string_lossy().split(',').any(asks),
    })
}
