//! Damaged volumes: the checker names the damage, the layers refuse it, and repair mends it.

use std::sync::Arc;

use fs_core::{Error, FileKind, Format, Layout, ProblemKind, Report, check, repair};

use crate::model::Call;
use crate::support::{
    Field, ROOT, RamDisk, Random, Request, assert_clean, boot, contents, create, geometry, noise,
    put, snapshot, try_mount, volume,
};

/// A small tree to damage: `/dir/sub/deep`, `/dir/big`, which has an indirect block, and `/file`.
struct Fixture {
    disk: Arc<RamDisk>,
    layout: Layout,
    dir: u32,
    sub: u32,
    big: u32,
    file: u32,
}

impl Fixture {
    fn new(format: Format) -> Self {
        let disk = RamDisk::with(&geometry(format, 200, 32));
        let (process, layout) = (boot(&disk, "lazy"), disk.layout());
        let dir = process.mkdir("/dir", 0o777).unwrap().number();
        let sub = process.mkdir("/dir/sub", 0o777).unwrap().number();
        let big = put(
            &process,
            "/dir/big",
            &noise(15 * layout.block_size as usize),
        )
        .number();
        let file = put(&process, "/file", b"some text").number();
        put(&process, "/dir/sub/deep", b"deep down");
        if format.has_symlinks() {
            process.symlink("dir/big", "/link").unwrap();
        }
        volume(&process).unmount().unwrap();
        Self {
            disk,
            layout,
            dir,
            sub,
            big,
            file,
        }
    }

    fn set(&self, inode: u32, field: Field, value: &[u8]) {
        self.disk.poke(self.disk.field(inode, field), value);
    }

    /// The byte offset of a name in the first block of a directory.
    fn name(&self, dir: u32, name: &str) -> u64 {
        let start = self.disk.block(self.disk.address(dir, 0));
        let block = self.disk.peek(start, 512);
        start
            + block
                .windows(name.len())
                .position(|at| at == name.as_bytes())
                .unwrap() as u64
    }

    fn point(&self, dir: u32, name: &str, inode: u32) {
        let back = if self.layout.format == Format::UfsLog {
            8
        } else {
            2
        };
        self.disk
            .poke(self.name(dir, name) - back, &(inode as u16).to_le_bytes());
    }

    fn flip_bit(&self, block: u32) {
        let offset = self.disk.block(self.layout.bitmap.start) + u64::from(block / 8);
        self.disk
            .poke(offset, &[self.disk.peek(offset, 1)[0] ^ 1 << (block % 8)]);
    }

    /// Checks, which must write nothing, and repairs, which must end clean.
    fn check_and_repair(&self) -> Report {
        let (report, requests) = self.disk.record(|| check(&*self.disk).unwrap());
        assert!(
            requests
                .iter()
                .all(|request| matches!(request, Request::Read(..)))
        );
        assert_eq!(repair(self.disk.clone()), Ok(report.clone()));
        assert_clean(&self.disk);
        report
    }

    fn read(&self, path: &str) -> Vec<u8> {
        contents(&boot(&self.disk, "ro").resolve(path).unwrap()).unwrap()
    }
}

#[track_caller]
fn assert_corrupt<T: std::fmt::Debug>(outcome: fs_core::Result<T>, expected: u32) {
    let blamed = matches!(outcome, Err(Error::Corrupt { block, .. }) if block == expected);
    assert!(
        blamed,
        "expected block {expected} to be blamed: {outcome:?}"
    );
}

#[test]
fn the_checker_names_each_kind_of_damage_and_repair_mends_it() {
    use ProblemKind::*;
    type Damage = fn(&Fixture);
    let cases: [(ProblemKind, Option<&str>, Damage); 19] = [
        (BadRoot, Some("/"), |p| {
            p.set(p.layout.root, Field::Type, &[0, 0])
        }),
        (BadType, None, |p| {
            p.set(p.file, Field::Type, &[0xff, 0xff]);
            p.point(p.layout.root, "file", 0);
        }),
        (BadAddress, Some("/file"), |p| {
            p.set(p.file, Field::Addresses, &[1, 0, 0, 0])
        }),
        (BadAddress, Some("/dir/big"), |p| {
            p.set(p.big, Field::Addresses, &[0xff; 4])
        }),
        (BadSize, Some("/dir/big"), |p| {
            p.set(p.big, Field::Size, &[1, 0, 0, 0])
        }),
        (BadSize, Some("/dir"), |p| {
            p.set(p.dir, Field::Size, &[0xff; 4])
        }),
        (BadSize, Some("/dir"), |p| p.set(p.dir, Field::Size, &[65])),
        (UnmarkedBlock, Some("/file"), |p| {
            p.flip_bit(p.disk.address(p.file, 0))
        }),
        (UnmarkedBlock, None, |p| {
            p.flip_bit(p.layout.inode_table.start)
        }),
        (LeakedBlock, None, |p| p.flip_bit(p.layout.data.end - 1)),
        (BadEntry, Some("/f/le"), |p| {
            p.disk.poke(p.name(p.layout.root, "file"), b"f/")
        }),
        (DanglingEntry, Some("/dir/big"), |p| {
            p.point(p.dir, "big", 30)
        }),
        (DuplicateName, Some("/dir/sub"), |p| {
            p.disk.poke(p.name(p.dir, "big"), b"sub")
        }),
        (BadDots, Some("/dir/sub/.."), |p| {
            p.point(p.sub, "..", p.layout.root)
        }),
        (BadDots, Some("/dir/sub"), |p| p.point(p.sub, "..", 0)),
        (LinkedDirectory, Some("/dir/sub/deep"), |p| {
            p.point(p.sub, "deep", p.dir)
        }),
        (Unreachable, None, |p| p.point(p.layout.root, "dir", 0)),
        (BadLinkCount, Some("/file"), |p| {
            p.set(p.file, Field::Links, &[0, 0])
        }),
        (BadLinkCount, Some("/dir"), |p| {
            p.set(p.dir, Field::Links, &[9, 0])
        }),
    ];
    for &format in Format::ALL {
        for (kind, path, damage) in cases {
            let fixture = Fixture::new(format);
            damage(&fixture);
            let report = fixture.check_and_repair();
            let found = report.problems.iter().find(|problem| problem.kind == kind);
            let found = found.unwrap_or_else(|| panic!("{format}: no {kind:?} in {report:#?}"));
            assert_eq!(
                found.path.as_deref(),
                path.map(str::as_bytes),
                "{format}: {found}"
            );
            assert!(found.block.is_some() && !report.is_consistent());
            // None of this damage is a reason to lose what the deepest file holds.
            let tree = snapshot(&try_mount(&fixture.disk, "ro").unwrap()).unwrap();
            assert!(
                tree.values().any(|seen| seen.data == b"deep down"),
                "{format}: {found}"
            );
        }
    }
}

#[test]
fn a_shared_block_names_both_files_and_each_keeps_a_copy() {
    for &format in Format::ALL {
        let fixture = Fixture::new(format);
        let (big, block) = (
            fixture.read("/dir/big"),
            fixture.disk.address(fixture.big, 0),
        );
        fixture.set(fixture.file, Field::Addresses, &block.to_le_bytes());
        let problems = fixture.check_and_repair().problems;
        let shared = problems
            .iter()
            .filter(|problem| problem.kind == ProblemKind::SharedBlock);
        assert_eq!(
            Vec::from_iter(shared.map(ToString::to_string)),
            [
                format!(
                    "/dir/big: inode {}, block {block}: the block is held again",
                    fixture.big
                ),
                format!(
                    "/file: inode {}, block {block}: the block is already held",
                    fixture.file
                ),
            ]
        );
        assert_eq!(
            (fixture.read("/file"), fixture.read("/dir/big")),
            (big[..9].to_vec(), big)
        );
    }
}

#[test]
fn a_lost_subtree_is_one_problem_and_is_kept_whole() {
    for &format in Format::ALL {
        let fixture = Fixture::new(format);
        fixture.point(fixture.layout.root, "dir", 0);
        fixture.point(fixture.layout.root, "file", 0);
        let problems = fixture.check_and_repair().problems;
        let lost = problems
            .iter()
            .filter(|problem| problem.kind == ProblemKind::Unreachable);
        assert!(
            lost.map(|problem| problem.inode)
                .eq([Some(fixture.dir), Some(fixture.file)])
        );
        assert_eq!(
            fixture.read(&format!("/lost+found/#{}/sub/deep", fixture.dir)),
            b"deep down"
        );
        assert_eq!(
            fixture.read(&format!("/lost+found/#{}", fixture.file)),
            b"some text"
        );
    }
}

#[test]
fn with_no_inode_for_lost_and_found_the_root_takes_what_is_lost() {
    let fixture = Fixture::new(Format::Xv6);
    let process = boot(&fixture.disk, "");
    assert!((0..).any(|name| create(&process, &format!("/dir/{name}")).is_err()));
    fixture.point(1, "file", 0);
    fixture.check_and_repair();
    assert_eq!(fixture.read(&format!("/#{}", fixture.file)), b"some text");
}

#[test]
fn with_no_block_for_lost_and_found_to_grow_the_root_takes_what_is_lost() {
    let fixture = Fixture::new(Format::Xv6);
    let process = boot(&fixture.disk, "");
    process.mkdir("/lost+found", 0o700).unwrap();
    (2..64).for_each(|name| {
        process
            .link("/dir/big", format!("/lost+found/{name}"))
            .unwrap()
    });
    let filler = create(&process, "/filler").unwrap();
    assert_eq!(
        filler.write_all_at(ROOT, 0, &noise(200_000)),
        Err(Error::NoSpace)
    );
    fixture.point(1, "file", 0);
    fixture.check_and_repair();
    assert_eq!(fixture.read(&format!("/#{}", fixture.file)), b"some text");
}

#[test]
fn ufs_log_checks_entry_lengths_entry_types_and_block_counts() {
    let fixture = Fixture::new(Format::UfsLog);
    fixture
        .disk
        .poke(fixture.name(fixture.sub, "deep") - 4, &[0, 0]);
    fixture
        .disk
        .poke(fixture.name(fixture.dir, "big") - 2, &[4]);
    fixture
        .disk
        .poke(fixture.disk.field(fixture.file, Field::Type) + 120, &[7]);
    let block = fixture.disk.address(fixture.sub, 0);
    assert_corrupt(boot(&fixture.disk, "").read_dir("/dir/sub"), block);
    let kinds = Vec::from_iter(
        fixture
            .check_and_repair()
            .problems
            .iter()
            .map(|problem| problem.kind.name()),
    );
    assert_eq!(
        kinds,
        ["bad-block-count", "bad-entry", "bad-entry", "unreachable"]
    );
}

#[test]
fn a_corrupt_superblock_is_refused() {
    for &format in Format::ALL {
        let fixture = Fixture::new(format);
        let start = fixture.disk.block(1);
        let words = [8, 8, 7, 4, 14][Format::ALL.iter().position(|&f| f == format).unwrap()];
        for word in 0..words {
            let disk = fixture.disk.copy();
            disk.poke(start + 4 * word, &0xffff_fff0_u32.to_le_bytes());
            let Err(error) = try_mount(&disk, "") else {
                panic!("{format}: word {word} went unnoticed");
            };
            assert!(
                error.to_string().starts_with("block 1 "),
                "{format}: {error}"
            );
            assert_eq!(check(&*disk), Err(error));
        }
        let short = RamDisk::new(fixture.layout.bytes() - 512);
        short.poke(0, &fixture.disk.peek(0, 16_384));
        assert_corrupt(try_mount(&short, ""), 1);
    }
    assert_eq!(Layout::read(&*RamDisk::new(0)), Err(Error::UnknownFormat));
}

#[test]
fn a_corrupt_log_header_is_refused_or_if_checksummed_ignored() {
    for &format in Format::ALL {
        for words in [
            [31, 0, 0, 0],
            [u32::MAX; 4],
            [1, 1, 1, 1],
            [1, 9999, 1, 9999],
        ] {
            let fixture = Fixture::new(format);
            let header = fixture.layout.log.start;
            fixture.disk.poke(
                fixture.disk.block(header),
                &words.map(u32::to_le_bytes).concat(),
            );
            if format == Format::UfsLog {
                assert_clean(&fixture.disk);
            } else {
                assert_corrupt(try_mount(&fixture.disk, ""), header);
                assert_eq!(
                    fixture.check_and_repair().problems[0].kind,
                    ProblemKind::BadLog
                );
            }
            assert_eq!(fixture.read("/file"), b"some text");
        }
    }
}

#[test]
fn a_corrupt_inode_or_indirect_block_is_blamed() {
    for &format in Format::ALL {
        for (field, value) in [(Field::Type, 2), (Field::Size, 8), (Field::Addresses, 4)]
            .map(|(f, n)| (f, vec![0xff; n]))
        {
            let fixture = Fixture::new(format);
            fixture.set(fixture.file, field, &value);
            let block = fixture.disk.field(fixture.file, field) / fixture.disk.block(1);
            let file = boot(&fixture.disk, "").resolve("/file");
            assert_corrupt(file.and_then(|file| contents(&file)), block as u32);
        }
        let fixture = Fixture::new(format);
        let slot = if format == Format::Xv6Big { 11 } else { 12 };
        let indirect = fixture.disk.address(fixture.big, slot);
        fixture
            .disk
            .poke(fixture.disk.block(indirect), &[1, 0, 0, 0]);
        let process = boot(&fixture.disk, "");
        assert_corrupt(contents(&process.resolve("/dir/big").unwrap()), indirect);
        assert_corrupt(process.truncate("/dir/big", 0), indirect);
    }
}

#[test]
fn a_directory_cycle_is_blamed() {
    for &format in Format::ALL {
        let fixture = Fixture::new(format);
        let block = fixture.disk.address(fixture.sub, 0);
        for ancestor in [fixture.layout.root, fixture.dir, fixture.sub] {
            fixture.point(fixture.sub, "deep", ancestor);
            let process = boot(&fixture.disk, "");
            assert_corrupt(snapshot(&volume(&process)), block);
            assert!(process.rmdir("/dir/sub/deep").is_err());
            assert!(process.rename("/file", "/dir/sub/deep").is_err());
        }

        let fixture = Fixture::new(format);
        fixture.point(fixture.sub, "..", fixture.sub);
        assert_corrupt(boot(&fixture.disk, "").rename("/file", "/dir/sub/file"), {
            fixture.disk.address(fixture.dir, 0)
        });
    }
}

#[test]
fn indirect_blocks_that_list_themselves_end_in_an_error() {
    let fixture = Fixture::new(Format::UfsLog);
    let (disk, block) = (&fixture.disk, fixture.disk.address(fixture.file, 0));
    disk.poke(disk.block(block), &block.to_le_bytes().repeat(1024));
    fixture.set(
        fixture.file,
        Field::Addresses,
        &block.to_le_bytes().repeat(15),
    );
    fixture.set(
        fixture.file,
        Field::Size,
        &fixture.layout.max_file_size().to_le_bytes(),
    );
    let file = boot(&disk.copy(), "").resolve("/file").unwrap();
    assert!(matches!(file.next_hole(0), Err(Error::Corrupt { .. })));
    assert_corrupt(file.truncate(ROOT, 0), block);
    fixture.check_and_repair();
    assert_eq!(fixture.read("/dir/sub/deep"), b"deep down");
}

#[test]
fn a_name_cannot_steer_the_terminal() {
    let fixture = Fixture::new(Format::Xv6);
    fixture.point(1, "file", 30);
    fixture.disk.poke(fixture.name(1, "file"), b"\x1b[\n\xff");
    let line = check(&*fixture.disk).unwrap().problems[0].to_string();
    assert!(line.starts_with(r"/\u{1b}[\n\xff: inode 1"), "{line}");
}

/// Overwrites a few places that are in use, mostly with small numbers.
fn corrupt_randomly(fixture: &Fixture, disk: &RamDisk, random: &mut Random) {
    let Layout {
        inode_table,
        bitmap,
        data,
        ..
    } = &fixture.layout;
    for _ in 0..=random.below(6) {
        let (block, reach) = match random.below(8) {
            0..4 => (
                inode_table.start,
                (disk.field(9, Field::Type) - disk.field(0, Field::Type)),
            ),
            4 => (bitmap.start, 25),
            _ => (data.start + random.pick(&[0, 1, 2, 14, 15]), 80),
        };
        let offset = disk.block(block) + (random.below(reach as usize) as u64 & !1);
        let value = match random.below(4) {
            0 => random.bytes(2),
            1 => random.bytes(64),
            2 => vec![random.below(10) as u8, 0],
            _ => vec![(data.start as usize + random.below(24)) as u8, 0],
        };
        disk.poke(offset, &value);
    }
}

#[test]
fn random_damage_never_panics_and_is_always_repaired() {
    let name = String::from;
    let calls = [
        Call::Mkdir(name("/dir/sub/new")),
        Call::Write(name("/dir/big"), 5000, 20_000),
        Call::Rename(name("/dir/sub"), name("/sub")),
        Call::Link(name("/file"), name("/dir/link")),
        Call::Truncate(name("/file"), 30_000),
        Call::Rename(name("/file"), name("/dir/big")),
        Call::Unlink(name("/sub/deep")),
        Call::Rmdir(name("/sub/new")),
    ];
    let rounds = std::env::var("FS_DAMAGE_ROUNDS").map_or(600, |text| text.parse().unwrap());
    for &format in Format::ALL {
        let fixture = Fixture::new(format);
        for seed in 0..rounds {
            let disk = fixture.disk.copy();
            corrupt_randomly(&fixture, &disk, &mut Random::new(seed));
            let used = disk.copy();
            if let Ok(volume) = try_mount(&used, "lazy") {
                let process = fs_core::Process::new(fs_core::Namespace::new(volume));
                calls.iter().for_each(|call| _ = call.run(&process));
            }
            for disk in [disk, used] {
                let outcome = repair(disk.clone());
                assert!(outcome.is_ok(), "{format}, seed {seed}: {outcome:?}");
                // An inode of unknown type is kept for as long as it has a name.
                for kept in check(&*disk).unwrap().problems {
                    assert!(kept.is_kept(), "{format}, seed {seed}: {kept}");
                    disk.poke(disk.field(kept.inode.unwrap(), Field::Type), &[0, 0]);
                }
                repair(disk.clone()).unwrap();
                assert_clean(&disk);
                // What checks clean must also work.
                let mut pending = vec![try_mount(&disk, "").unwrap().root()];
                while let Some(dir) = pending.pop() {
                    for entry in dir.entries().unwrap() {
                        let file = dir.lookup(ROOT, &entry.name).unwrap();
                        match file.metadata().unwrap().kind {
                            FileKind::Directory => pending.push(file),
                            _ => dir.unlink(ROOT, &entry.name).unwrap(),
                        }
                    }
                }
                assert_clean(&disk);
            }
        }
    }
}
