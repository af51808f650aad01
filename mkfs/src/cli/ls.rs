//! `ls`: a line or a JSON object for each file. One that cannot be read does not hide the rest.

use std::io::Write;

use fs_core::{FileKind, Metadata, Timestamp};
use serde_json::{Value, json};

use super::args::Ls;
use super::console::{Console, STDOUT, set_text};
use crate::error::{At, Printable, Result};
use crate::export::Observer;
use crate::tree::{Node, Walk, split};
use crate::{Access, Image};

pub(super) fn run(request: &Ls, console: &mut Console) -> Result<()> {
    let image = Image::open(&request.image, Access::Read)?;
    let path = request.path.as_encoded_bytes();
    let top = image.find_link(path)?;
    let mut listing = Listing {
        request,
        console,
        walk: Walk::default(),
        shown: 0,
    };
    if top.is_directory() {
        listing.directory(&top)?;
    } else {
        listing.show(&top, split(path).map_or(path, |(_, name)| name))?;
    }
    match (request.json, listing.shown) {
        (false, _) => Ok(()),
        (true, 0) => console.line("[]"),
        (true, _) => console.line("\n]"),
    }
}

struct Listing<'a> {
    request: &'a Ls,
    console: &'a mut Console,
    walk: Walk,
    shown: u64,
}

impl Listing<'_> {
    /// Fails only if the output does.
    fn directory(&mut self, directory: &Node<'_>) -> Result<()> {
        let names = self.walk.enter(directory);
        for name in self.tolerate(names).unwrap_or_default() {
            let Some(child) = self.tolerate(directory.child(&name)) else {
                continue;
            };
            self.show(&child, &name)?;
            if self.request.recursive && child.is_directory() {
                self.directory(&child)?;
            }
        }
        Ok(())
    }

    fn tolerate<T>(&mut self, outcome: Result<T>) -> Option<T> {
        outcome.map_err(|error| self.console.failed(error)).ok()
    }

    fn show(&mut self, node: &Node<'_>, name: &[u8]) -> Result<()> {
        let target = match node.metadata.kind {
            FileKind::Symlink => self.tolerate(node.inode.read_link().at(&node.place)),
            _ => None,
        };
        self.shown += 1;
        if self.request.json {
            let mut object = to_json(&node.metadata);
            set_text(&mut object, "name", name);
            set_text(&mut object, "path", &node.place.path);
            if let Some(target) = target {
                set_text(&mut object, "target", &target);
            }
            let before = if self.shown == 1 { '[' } else { ',' };
            return write!(self.console.out, "{before}\n  {object}").at(STDOUT);
        }
        let name = Printable(if self.request.recursive {
            &node.place.path
        } else {
            name
        });
        let arrow = target
            .map(|target| format!(" -> {}", Printable(&target)))
            .unwrap_or_default();
        self.console
            .line(format_args!("{} {name}{arrow}", columns(node)))
    }
}

fn columns(node: &Node<'_>) -> String {
    let Metadata {
        inode,
        kind,
        mode,
        links,
        uid,
        gid,
        size,
        device,
        ..
    } = node.metadata;
    let size = if is_device(kind) {
        format!("{},{}", device.major, device.minor)
    } else {
        size.to_string()
    };
    let (letter, name) = kind_names(kind);
    if node.inode.volume().layout().format.has_permissions() {
        let owner = format!("{uid}:{gid}");
        format!(
            "{letter}{} {inode:>5} {links:>3} {owner:>9} {size:>9}",
            mode_letters(mode)
        )
    } else {
        format!("{name:<9} {inode:>5} {links:>3} {size:>9}")
    }
}

fn is_device(kind: FileKind) -> bool {
    matches!(kind, FileKind::CharDevice | FileKind::BlockDevice)
}

fn kind_names(kind: FileKind) -> (char, &'static str) {
    match kind {
        FileKind::Directory => ('d', "directory"),
        FileKind::File => ('-', "file"),
        FileKind::CharDevice => ('c', "device"),
        FileKind::Symlink => ('l', "symlink"),
        FileKind::BlockDevice => ('b', "block-device"),
        FileKind::Fifo => ('p', "fifo"),
        FileKind::Socket => ('s', "socket"),
    }
}

/// `rwxr-sr-t`, as ls(1) has it.
fn mode_letters(mode: u16) -> String {
    let letter = |bit: u16, letter| if mode & bit == 0 { '-' } else { letter };
    let class = |(shift, special_bit, special): (u16, u16, char)| {
        let execute = match (mode & special_bit != 0, letter(1 << shift, 'x')) {
            (false, execute) => execute,
            (true, 'x') => special,
            (true, _) => special.to_ascii_uppercase(),
        };
        [letter(4 << shift, 'r'), letter(2 << shift, 'w'), execute]
    };
    [(6, 0o4000, 's'), (3, 0o2000, 's'), (0, 0o1000, 't')]
        .into_iter()
        .flat_map(class)
        .collect()
}

fn to_json(metadata: &Metadata) -> Value {
    let time = |time: Timestamp| json!({ "seconds": time.seconds, "nanos": time.nanos });
    let mut object = json!({
        "type": kind_names(metadata.kind).1,
        "inode": metadata.inode,
        "links": metadata.links,
        "size": metadata.size,
        "mode": metadata.mode,
        "uid": metadata.uid,
        "gid": metadata.gid,
        "mtime": time(metadata.mtime),
    });
    if is_device(metadata.kind) {
        object["major"] = metadata.device.major.into();
        object["minor"] = metadata.device.minor.into();
    }
    object
}
