//! `ls`: a line or a JSON object for each file. One that cannot be read does not hide the rest.

use std::io::Write;

use faultblk_host::text::Printable;
use fs_core::{FileKind, Metadata, Timestamp};
use serde_json::{Value, json};

use super::args::Ls;
use super::console::{Console, STDOUT, set_text};
use crate::Image;
use crate::error::{At, Result};
use crate::export::Observer;
use crate::tree::{Node, Walk, split};

pub(super) fn run(image: &Image, request: &Ls, console: &mut Console) -> Result<()> {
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
    if node.inode.volume().layout().format.has_permissions() {
        let owner = format!("{uid}:{gid}");
        format!(
            "{} {inode:>5} {links:>3} {owner:>9} {size:>9}",
            node.metadata.mode_letters()
        )
    } else {
        format!("{:<9} {inode:>5} {links:>3} {size:>9}", kind_name(kind))
    }
}

fn is_device(kind: FileKind) -> bool {
    matches!(kind, FileKind::CharDevice | FileKind::BlockDevice)
}

fn kind_name(kind: FileKind) -> &'static str {
    match kind {
        FileKind::Directory => "directory",
        FileKind::File => "file",
        FileKind::CharDevice => "device",
        FileKind::Symlink => "symlink",
        FileKind::BlockDevice => "block-device",
        FileKind::Fifo => "fifo",
        FileKind::Socket => "socket",
    }
}

fn to_json(metadata: &Metadata) -> Value {
    let time = |time: Timestamp| json!({ "seconds": time.seconds, "nanos": time.nanos });
    let mut object = json!({
        "type": kind_name(metadata.kind),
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
