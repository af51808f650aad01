//! A tree of files as a program finds it: by path, with a hash for each page.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::page::ZEROS;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Kind {
    #[default]
    File,
    Directory,
    Symlink,
    /// A named pipe or a device.
    Special,
}

/// What an inode holds besides its data.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(default)]
pub struct Attributes {
    /// With the bits of the file's type. It is 0 in a recording that has no attributes.
    pub mode: u32,
    pub owner: (u32, u32),
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub extended: BTreeMap<String, Vec<u8>>,
    /// In nanoseconds since 1970, if the setup left it or a call set it, and no write followed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub modified: Option<i64>,
    /// That of a symbolic link.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub target: Vec<u8>,
}

/// A new value for one of the [`Attributes`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Attribute {
    Mode(u32),
    Owner((u32, u32)),
    Extended(String, Option<Vec<u8>>),
    Modified(i64),
}

impl Attributes {
    pub fn set(&mut self, attribute: &Attribute) {
        match attribute.clone() {
            Attribute::Mode(mode) => self.mode = mode,
            Attribute::Owner(owner) => self.owner = owner,
            Attribute::Extended(name, Some(value)) => drop(self.extended.insert(name, value)),
            Attribute::Extended(name, None) => drop(self.extended.remove(&name)),
            Attribute::Modified(time) => self.modified = Some(time),
        }
    }

    /// What must be set to get `new`, in an order in which none undoes another.
    pub fn changes_to(&self, new: &Self) -> Vec<Attribute> {
        let owner = (self.owner != new.owner).then_some(Attribute::Owner(new.owner));
        let names = BTreeSet::from_iter(self.extended.keys().chain(new.extended.keys()));
        let extended = names
            .into_iter()
            .filter(|&name| self.extended.get(name) != new.extended.get(name))
            .map(|name| Attribute::Extended(name.clone(), new.extended.get(name).cloned()));
        // A change of owner clears the set-user-id bit.
        let is_cleared = owner.is_some() && new.mode & 0o6000 != 0;
        let mode = (self.mode != new.mode || is_cleared).then_some(Attribute::Mode(new.mode));
        let time = new.modified.filter(|_| self.modified != new.modified);
        let all = owner.into_iter().chain(extended).chain(mode);
        all.chain(time.map(Attribute::Modified)).collect()
    }

    /// Whether they differ in anything that both state, other than the time.
    pub fn differ_from(&self, other: &Self) -> bool {
        let untimed = |it: &Self| Self {
            modified: None,
            ..it.clone()
        };
        self.mode != 0 && other.mode != 0 && untimed(self) != untimed(other)
    }
}

/// A regular file's data.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Content {
    pub size: u64,
    /// The hashes of the pages that are not all zeros, by number.
    #[serde(serialize_with = "to_pairs", deserialize_with = "from_pairs")]
    pub blocks: BTreeMap<u64, u64>,
}

impl Content {
    pub fn block(&self, number: u64) -> u64 {
        self.blocks.get(&number).copied().unwrap_or(ZEROS)
    }
}

/// Stores blocks as a list, since JSON's keys cannot be numbers.
fn to_pairs<S: Serializer>(blocks: &BTreeMap<u64, u64>, to: S) -> Result<S::Ok, S::Error> {
    to.collect_seq(blocks)
}

fn from_pairs<'a, D: Deserializer<'a>>(from: D) -> Result<BTreeMap<u64, u64>, D::Error> {
    Vec::<(u64, u64)>::deserialize(from).map(BTreeMap::from_iter)
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Node {
    pub inode: u64,
    pub kind: Kind,
    pub content: Content,
    #[serde(default)]
    pub attributes: Attributes,
    /// Reading it gave an error.
    pub unreadable: bool,
}

/// Everything under a root but sockets, by path. The root is `.`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Snapshot(pub BTreeMap<String, Node>);

impl Snapshot {
    /// The paths at which a program could tell the two apart, other than by times and inode numbers.
    /// What is under a directory that only one has is left out.
    pub fn differences<'a>(&'a self, other: &'a Self) -> Vec<&'a str> {
        let first_names = [self, other].map(|files| {
            let nodes = files.0.iter().filter(|it| it.1.kind != Kind::Directory);
            BTreeMap::from_iter(nodes.rev().map(|(path, node)| (node.inode, path)))
        });
        let in_both = |path: &str| self.0.get(path).zip(other.0.get(path));
        let differs = |path: &&str| match in_both(path) {
            None => in_both(parent(path)).is_some(),
            Some((one, other)) => {
                (one.kind, one.unreadable) != (other.kind, other.unreadable)
                    || one.kind == Kind::File && one.content != other.content
                    || one.attributes.differ_from(&other.attributes)
                    || first_names[0].get(&one.inode) != first_names[1].get(&other.inode)
            }
        };
        let paths = BTreeSet::from_iter(self.0.keys().chain(other.0.keys()));
        paths.into_iter().map(|it| &**it).filter(differs).collect()
    }
}

/// The directory that holds `path`.
pub fn parent(path: &str) -> &str {
    path.rsplit_once('/').map_or(".", |(parent, _)| parent)
}
