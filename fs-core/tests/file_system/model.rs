//! Seeded random calls, compared with a model that keeps a table of paths.

use std::collections::BTreeMap;

use fs_core::{Error, FileKind, Format, OpenFlags, Process, Result, SeekFrom};

use crate::support::{
    FileState, RamDisk, Random, Snapshot, assert_clean, boot, create, geometry, snapshot, volume,
};

#[derive(Clone, Debug)]
pub(crate) enum Call {
    Create(String),
    Mkdir(String),
    /// A link to nowhere, so that the model need not follow any.
    Symlink(String),
    Write(String, usize, usize),
    Truncate(String, usize),
    Link(String, String),
    Unlink(String),
    Rmdir(String),
    Rename(String, String),
}

const TARGET: &str = "/nowhere/at/all";

const FILES: &[&str] = &["/x", "/fourteen-bytes"];
const DIRECTORIES: &[&str] = &["/a", "/b", "/c"];

/// A path that usually ends in one of `names`, and sometimes in a name of the other sort.
fn random_path(random: &mut Random, names: &[&str]) -> String {
    let depth = random.pick(&[0, 0, 1, 1, 2]);
    let above = String::from_iter((0..depth).map(|_| random.pick(DIRECTORIES)));
    let names = if random.below(12) == 0 {
        random.pick(&[FILES, DIRECTORIES])
    } else {
        names
    };
    above + random.pick(names)
}

fn payload(offset: usize, length: usize) -> Vec<u8> {
    Random::new((offset + length) as u64).bytes(length)
}

impl Call {
    /// A call among few names, so that they collide, with sizes up to `reach`.
    pub(crate) fn random(random: &mut Random, reach: usize) -> Self {
        let (file, other_file) = (random_path(random, FILES), random_path(random, FILES));
        let (dir, other_dir) = (
            random_path(random, DIRECTORIES),
            random_path(random, DIRECTORIES),
        );
        let mut size = || random.below(reach) >> random.pick(&[0, 3, 6]);
        let (offset, length) = (size(), size() / 4);
        match random.below(22) {
            0..4 => Self::Create(file),
            4..7 => Self::Mkdir(dir),
            7 => Self::Symlink(file),
            8..12 => Self::Write(file, offset, length),
            12 => Self::Truncate(file, offset),
            13 => Self::Link(file, other_file),
            14..17 => Self::Unlink(file),
            17 => Self::Rmdir(dir),
            18..20 => Self::Rename(file, other_file),
            _ => Self::Rename(dir, other_dir),
        }
    }

    pub(crate) fn run(&self, process: &Process) -> Result<()> {
        match self {
            Self::Create(path) => create(process, path).map(drop),
            Self::Mkdir(path) => process.mkdir(path, 0o777).map(drop),
            Self::Symlink(path) => process.symlink(TARGET, path).map(drop),
            Self::Write(path, offset, length) => {
                let file = process.open_file(path, OpenFlags::WRITE, 0)?;
                file.seek(SeekFrom::Start(*offset as u64))?;
                let mut rest = &payload(*offset, *length)[..];
                while !rest.is_empty() {
                    rest = &rest[file.write(&process.credentials, rest)?..];
                }
                Ok(())
            }
            Self::Truncate(path, size) => process.truncate(path, *size as u64),
            Self::Link(old, new) => process.link(old, new),
            Self::Unlink(path) => process.unlink(path),
            Self::Rmdir(path) => process.rmdir(path),
            Self::Rename(old, new) => process.rename(old, new),
        }
    }
}

struct Model {
    format: Format,
    paths: BTreeMap<String, usize>,
    files: Vec<(FileKind, Vec<u8>)>,
}

fn is_below(path: &str, dir: &str) -> bool {
    path.strip_prefix(dir)
        .is_some_and(|rest| rest.starts_with('/'))
}

fn refuse_if(condition: bool, error: Error) -> Result<()> {
    if condition { Err(error) } else { Ok(()) }
}

impl Model {
    /// The kind of what `path` names, given that the directories before it exist.
    fn find(&self, path: &str) -> Result<Option<FileKind>> {
        let kind = |path: &str| self.paths.get(path).map(|&file| self.files[file].0);
        for (end, _) in path.match_indices('/').skip(1) {
            match kind(&path[..end]) {
                Some(FileKind::Directory) => {}
                Some(FileKind::File) => return Err(Error::NotDirectory),
                _ => return Err(Error::NotFound),
            }
        }
        Ok(kind(path))
    }

    fn existing(&self, path: &str) -> Result<FileKind> {
        self.find(path)?.ok_or(Error::NotFound)
    }

    fn data(&mut self, path: &str) -> Result<&mut Vec<u8>> {
        match self.existing(path)? {
            FileKind::File => Ok(&mut self.files[self.paths[path]].1),
            FileKind::Directory => Err(Error::IsDirectory),
            _ => Err(Error::NotFound),
        }
    }

    fn add(&mut self, path: &str, kind: FileKind, data: &str) -> Result<()> {
        refuse_if(self.find(path)?.is_some(), Error::Exists)?;
        refuse_if(
            kind == FileKind::Symlink && !self.format.has_symlinks(),
            Error::Unsupported,
        )?;
        self.paths.insert(path.into(), self.files.len());
        self.files.push((kind, data.into()));
        Ok(())
    }

    fn remove(&mut self, path: &str, as_directory: bool) -> Result<()> {
        let is_directory = self.existing(path)? == FileKind::Directory;
        refuse_if(is_directory && !as_directory, Error::IsDirectory)?;
        refuse_if(!is_directory && as_directory, Error::NotDirectory)?;
        refuse_if(
            self.paths.keys().any(|other| is_below(other, path)),
            Error::NotEmpty,
        )?;
        self.paths.remove(path);
        Ok(())
    }

    fn rename(&mut self, old: &str, new: &str) -> Result<()> {
        let (source, target) = (self.find(old)?, self.find(new)?);
        let source = source.ok_or(Error::NotFound)?;
        if self.paths.get(old) == self.paths.get(new) {
            return Ok(());
        }
        refuse_if(is_below(new, old), Error::Invalid)?;
        refuse_if(is_below(old, new), Error::NotEmpty)?;
        if target.is_some() {
            self.remove(new, source == FileKind::Directory)?;
        }
        let moved = |(path, file): (String, usize)| match path == old || is_below(&path, old) {
            true => (path.replacen(old, new, 1), file),
            false => (path, file),
        };
        self.paths = std::mem::take(&mut self.paths)
            .into_iter()
            .map(moved)
            .collect();
        Ok(())
    }

    fn run(&mut self, call: &Call) -> Result<()> {
        match call {
            Call::Create(path) if self.find(path)?.is_some() => self.data(path).map(drop),
            Call::Create(path) => self.add(path, FileKind::File, ""),
            Call::Mkdir(path) => self.add(path, FileKind::Directory, ""),
            Call::Symlink(path) => self.add(path, FileKind::Symlink, TARGET),
            Call::Write(path, _, 0) => self.data(path).map(drop),
            &Call::Write(ref path, offset, length) => self.data(path).map(|data| {
                data.resize(data.len().max(offset + length), 0);
                data[offset..][..length].copy_from_slice(&payload(offset, length));
            }),
            Call::Truncate(path, size) => self.data(path).map(|data| data.resize(*size, 0)),
            Call::Link(old, new) => {
                let kind = self.existing(old)?;
                refuse_if(self.find(new)?.is_some(), Error::Exists)?;
                refuse_if(kind == FileKind::Directory, Error::NotPermitted)?;
                self.paths.insert(new.clone(), self.paths[old]);
                Ok(())
            }
            Call::Unlink(path) => self.remove(path, false),
            Call::Rmdir(path) => self.remove(path, true),
            Call::Rename(old, new) => self.rename(old, new),
        }
    }

    fn links(&self, path: &str) -> usize {
        let file = self.paths[path];
        if self.files[file].0 != FileKind::Directory {
            return self.paths.values().filter(|&&other| other == file).count();
        }
        let subdirectories = self.paths.iter().filter(|&(other, &file)| {
            other.rsplit_once('/').unwrap().0 == path && self.files[file].0 == FileKind::Directory
        });
        subdirectories.count() + if self.format == Format::UfsLog { 2 } else { 1 }
    }

    fn snapshot(&self) -> Snapshot {
        let see = |(path, &file): (&String, &usize)| {
            let (kind, data) = self.files[file].clone();
            (
                path.clone(),
                FileState {
                    kind,
                    links: self.links(path) as u32,
                    data,
                },
            )
        };
        self.paths.iter().map(see).collect()
    }
}

#[test]
fn random_calls_agree_with_the_model() {
    for (&format, seed) in Format::ALL
        .iter()
        .flat_map(|f| (0..12).map(move |seed| (f, seed)))
    {
        let disk = RamDisk::with(&geometry(format, 20_000, 200));
        let reach = (disk.layout().max_file_size() as usize * 3 / 4).min(400_000);
        let mut model = Model {
            format,
            paths: BTreeMap::new(),
            files: Vec::new(),
        };
        let mut random = Random::new(seed);
        for _ in 0..10 {
            let process = boot(&disk, random.pick(&["", "lazy", "nolog"]));
            for _ in 0..80 {
                let call = Call::random(&mut random, reach);
                assert_eq!(
                    call.run(&process),
                    model.run(&call),
                    "{format}, seed {seed}: {call:?}"
                );
            }
            assert_eq!(
                snapshot(&volume(&process)),
                Ok(model.snapshot()),
                "{format}, seed {seed}"
            );
            volume(&process).unmount().unwrap();
            assert_clean(&disk);
        }
        assert!(
            model.files.len() > 10,
            "the calls made too few files to show anything"
        );
    }
}
