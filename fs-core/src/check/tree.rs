//! The checker's second pass: directory entries, reachability and link counts.
//!
//! It walks down from the root, and then from the top of each subtree that the root did not lead
//! to, so that a lost directory is one problem and not one for each file in it.

use alloc::vec;
use alloc::vec::Vec;
use core::fmt::Display;

use hashbrown::HashSet;

use super::ProblemKind;
use super::file::File;
use super::findings::{At, EntryAt, Findings, Fix};
use super::report::Escaped;
use crate::directory::{DirBlock, is_dot, is_valid_name};
use crate::disk::BlockIo;
use crate::error::Result;
use crate::format::{Entry, Layout};
use crate::metadata::FileKind;

/// The longest path that a report gives.
const MAX_REPORTED_PATH: usize = 4096;

struct TreeChecker<'a> {
    disk: &'a BlockIo<'a>,
    layout: &'a Layout,
    files: &'a mut [File],
    findings: &'a mut Findings,
    /// The directories that have been reached but not read, as indexes into `files`.
    pending: Vec<usize>,
}

pub(super) fn check(
    disk: &BlockIo,
    layout: &Layout,
    files: &mut [File],
    findings: &mut Findings,
) -> Result<()> {
    let mut checker = TreeChecker {
        disk,
        layout,
        files,
        findings,
        pending: Vec::new(),
    };
    match checker
        .find(layout.root)
        .filter(|&root| checker.files[root].is_directory())
    {
        Some(root) => checker.walk_from(root)?,
        None => {
            let (at, detail) = (
                At::inode(layout, layout.root),
                "the root is not a directory",
            );
            checker
                .findings
                .add(ProblemKind::BadRoot, at, detail, Fix::NewRoot);
        }
    }
    checker.walk_lost()?;
    checker.check_link_counts();
    checker.name_problems();
    Ok(())
}

impl TreeChecker<'_> {
    fn find(&self, number: u32) -> Option<usize> {
        self.files
            .binary_search_by_key(&number, |file| file.number)
            .ok()
    }

    fn walk_from(&mut self, top: usize) -> Result<()> {
        self.files[top].reached = true;
        self.pending.push(top);
        while let Some(dir) = self.pending.pop() {
            self.check_directory(dir)?;
        }
        Ok(())
    }

    /// Walks from each lost directory that no other names, then from those in cycles, and last
    /// reports the files that none of them held.
    fn walk_lost(&mut self) -> Result<()> {
        let lost = Vec::from_iter((0..self.files.len()).filter(|&file| self.files[file].is_lost()));
        let mut named = HashSet::new();
        for &dir in &lost {
            for (_, block) in self.read_directory(dir)? {
                let children = block.entries().filter(|(_, entry)| !is_dot(entry.name));
                named.extend(children.map(|(_, entry)| entry.inode));
            }
        }
        let mut order = lost;
        order.sort_by_key(|&index| {
            let file = &self.files[index];
            (!file.is_directory(), named.contains(&file.number))
        });
        for index in order {
            let File {
                number, reached, ..
            } = self.files[index];
            if !reached {
                let (at, detail) = (At::inode(self.layout, number), "no path leads to the file");
                self.findings
                    .add(ProblemKind::Unreachable, at, detail, Fix::Adopt(number));
                if self.files[index].is_directory() {
                    self.walk_from(index)?;
                }
            }
        }
        Ok(())
    }

    /// A directory's blocks with their addresses. What is past its end is blanked.
    fn read_directory(&self, dir: usize) -> Result<Vec<(u32, DirBlock)>> {
        let (file, block_size) = (&self.files[dir], u64::from(self.layout.block_size));
        let size = file
            .size
            .min(self.layout.bytes())
            .next_multiple_of(self.layout.directory_unit());
        let within = file
            .blocks
            .iter()
            .take_while(|&&(index, _)| index * block_size < size);
        let read = |&(index, address): &(u64, u32)| {
            let mut bytes = self.disk.read_block(address)?;
            bytes[(size - index * block_size).min(block_size) as usize..].fill(0);
            Ok((address, DirBlock::new(self.layout, bytes)))
        };
        within.map(read).collect()
    }

    fn check_directory(&mut self, dir: usize) -> Result<()> {
        let number = self.files[dir].number;
        let blocks = self.read_directory(dir)?;
        let mut names = HashSet::new();
        for &(block, ref entries) in &blocks {
            for (offset, entry) in entries.entries() {
                let place = EntryAt { block, offset };
                if names.insert(entry.name) {
                    self.check_entry(dir, place, &entry);
                } else {
                    self.reject(
                        ProblemKind::DuplicateName,
                        dir,
                        place,
                        &entry,
                        "is there twice",
                    );
                }
            }
            if let Some(offset) = entries.malformed_at() {
                let detail = format_args!("the entry at byte {offset} is malformed");
                let fix = Fix::EraseEntries(EntryAt { block, offset });
                self.findings
                    .add(ProblemKind::BadEntry, At::file(number, block), detail, fix);
            }
        }
        for name in [".", ".."]
            .into_iter()
            .filter(|name| !names.contains(name.as_bytes()))
        {
            let inode = self
                .dot_target(dir, name.as_bytes())
                .unwrap_or(self.layout.root);
            let (at, fix) = (
                At::inode(self.layout, number),
                Fix::AddDot {
                    number,
                    name,
                    inode,
                },
            );
            self.findings.add(
                ProblemKind::BadDots,
                at,
                format_args!("\"{name}\" is missing"),
                fix,
            );
        }
        Ok(())
    }

    /// What `.` or `..` should be. The `..` of a lost directory is unknown.
    fn dot_target(&self, dir: usize, name: &[u8]) -> Option<u32> {
        let File {
            number,
            name: found_in,
            ..
        } = &self.files[dir];
        if name == b"." || *number == self.layout.root {
            return Some(*number);
        }
        found_in.as_ref().map(|&(parent, _)| parent)
    }

    fn check_entry(&mut self, dir: usize, place: EntryAt, entry: &Entry) {
        if is_dot(entry.name) {
            let expected = self.dot_target(dir, entry.name).unwrap_or(entry.inode);
            if entry.inode != expected {
                let fix = Fix::Retarget(place, expected, FileKind::Directory);
                let detail = format_args!("names inode {}, not {expected}", entry.inode);
                self.report_entry(ProblemKind::BadDots, dir, place, entry, detail, fix);
            }
            return self.check_type(dir, place, entry, FileKind::Directory, expected);
        }
        if !is_valid_name(entry.name) {
            return self.reject(
                ProblemKind::BadEntry,
                dir,
                place,
                entry,
                "is an impossible name",
            );
        }
        let Some(child) = self.find(entry.inode) else {
            let detail = format_args!("names inode {}, which is not in use", entry.inode);
            return self.reject(ProblemKind::DanglingEntry, dir, place, entry, detail);
        };
        let File { kind, reached, .. } = self.files[child];
        let Ok(kind) = kind else {
            return self.reach(child, dir, entry);
        };
        if kind == FileKind::Directory && reached {
            let detail = format_args!("is a second name for directory {}", entry.inode);
            return self.reject(ProblemKind::LinkedDirectory, dir, place, entry, detail);
        }
        let counted = if kind == FileKind::Directory {
            dir
        } else {
            child
        };
        if self.expected_links(counted) == self.layout.spec().max_links {
            return self.reject(
                ProblemKind::BadEntry,
                dir,
                place,
                entry,
                "is one link too many",
            );
        }
        if kind != FileKind::Directory || self.layout.spec().counts_subdirectories {
            self.files[counted].references += 1;
        }
        self.check_type(dir, place, entry, kind, entry.inode);
        self.reach(child, dir, entry);
    }

    /// Records the first name that is found for a file, and queues it if it is a directory.
    fn reach(&mut self, child: usize, dir: usize, entry: &Entry) {
        let (parent, file) = (self.files[dir].number, &mut self.files[child]);
        if !file.reached {
            (file.reached, file.name) = (true, Some((parent, entry.name.to_vec())));
            self.pending.extend(file.is_directory().then_some(child));
        }
    }

    /// Checks the type in an entry, where entries have one.
    fn check_type(&mut self, dir: usize, at: EntryAt, entry: &Entry, kind: FileKind, inode: u32) {
        if self.layout.spec().fixed_entry().is_none() && entry.kind != Some(kind) {
            let fix = Fix::Retarget(at, inode, kind);
            self.report_entry(
                ProblemKind::BadEntry,
                dir,
                at,
                entry,
                "has the wrong type",
                fix,
            );
        }
    }

    /// Reports an entry that should not be there.
    fn reject(
        &mut self,
        kind: ProblemKind,
        dir: usize,
        place: EntryAt,
        entry: &Entry,
        detail: impl Display,
    ) {
        self.report_entry(kind, dir, place, entry, detail, Fix::RemoveEntry(place));
    }

    fn report_entry(
        &mut self,
        kind: ProblemKind,
        dir: usize,
        place: EntryAt,
        entry: &Entry,
        detail: impl Display,
        fix: Fix,
    ) {
        let at = At {
            entry: Some(entry.name),
            ..At::file(self.files[dir].number, place.block)
        };
        let detail = format_args!("the entry \"{}\" {detail}", Escaped(entry.name));
        self.findings.add(kind, at, detail, fix);
    }

    fn expected_links(&self, file: usize) -> u16 {
        let file = &self.files[file];
        file.references
            + if file.is_directory() {
                self.layout.spec().directory_links
            } else {
                0
            }
    }

    fn check_link_counts(&mut self) {
        for index in 0..self.files.len() {
            let File {
                number,
                kind,
                links,
                reached,
                ..
            } = self.files[index];
            let (at, expected) = (At::inode(self.layout, number), self.expected_links(index));
            if let Err(code) = kind {
                self.report_unknown_type(number, code, reached);
            } else if !reached && links == 0 {
                let detail = "the file was unlinked while in use; the next mount will free it";
                self.findings
                    .add(ProblemKind::Orphan, at, detail, Fix::Mount);
            } else if reached && links != expected {
                let detail = format_args!("the link count is {links}, but should be {expected}");
                let fix = Fix::SetLinks(number, expected);
                self.findings
                    .add(ProblemKind::BadLinkCount, at, detail, fix);
            }
        }
    }

    /// A modified kernel may have more types, so such an inode is freed only if it has no name.
    fn report_unknown_type(&mut self, number: u32, code: u16, named: bool) {
        let (kind, at) = (ProblemKind::BadType, At::inode(self.layout, number));
        if named && number != self.layout.root {
            let detail = format_args!("the type {code} is unknown, so the inode is left as it is");
            self.findings.keep(kind, at, detail);
        } else {
            let detail = format_args!("the type {code} is unknown");
            self.findings
                .add(kind, at, detail, Fix::FreeUnnamed(number));
        }
    }

    fn name_problems(&mut self) {
        let mut problems = core::mem::take(&mut self.findings.problems);
        for problem in &mut problems {
            let entry = problem.entry.as_deref();
            problem.path = problem.inode.and_then(|inode| self.path(inode, entry));
        }
        self.findings.problems = problems;
    }

    /// The path by which an inode was first reached, followed by `entry`.
    fn path(&self, mut number: u32, entry: Option<&[u8]>) -> Option<Vec<u8>> {
        let (mut names, mut length) = (Vec::from_iter(entry), 0);
        while number != self.layout.root {
            let (parent, name) = self.files[self.find(number)?].name.as_ref()?;
            length += 1 + name.len();
            if length > MAX_REPORTED_PATH {
                return None;
            }
            names.push(name);
            number = *parent;
        }
        names.reverse();
        Some([vec![b'/'], names.join(&b'/')].concat())
    }
}
