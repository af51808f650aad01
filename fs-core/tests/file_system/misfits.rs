//! Images that no layout reads in full: nothing in them is destroyed.

use fs_core::{Error, Layout, ProblemKind, check, repair, repair_as};

use crate::fork::{Fork, Image, STOCK, X86};
use crate::support::{assert_clean, boot, noise, put, try_mount};

const LENGTHS: &[usize] = &[1, 1, 3, 20, 30, 40];

fn files(image: &Image, blocks: impl std::ops::RangeBounds<usize>) -> Vec<usize> {
    let chosen = image
        .files
        .values()
        .filter(|(_, data)| blocks.contains(&data.len().div_ceil(512)));
    chosen.map(|&(inode, _)| inode).collect()
}

/// Changes a stock image into one of a format that has no parameters.
type Modification = fn(&mut Image);

const MODIFICATIONS: [(&str, Modification); 8] = [
    ("a checksum in every address", |image| {
        let slots = (1..10).flat_map(|inode| (0..13).map(move |slot| (inode, slot)));
        let used = slots
            .map(|(inode, slot)| image.slot(inode, slot))
            .filter(|&at| image.get(at, 4) != 0);
        used.for_each(|at| image.set(at + 3, 1, 0x5a));
    }),
    (
        "checksums in the second half of each indirect block",
        |image| {
            for file in files(image, 13..) {
                image
                    .disk
                    .poke(image.follow(image.slot(file, 12)) as u64 + 256, &noise(32));
            }
        },
    ),
    ("the indirect address before the last direct one", |image| {
        for file in files(image, 13..) {
            let both = image.get(image.slot(file, 11), 8);
            image.set(image.slot(file, 11), 8, both.rotate_left(32));
        }
    }),
    ("one file that goes on past its indirect block", |image| {
        image.set(image.inode(files(image, 40..)[0]) + 8, 4, 200 * 512);
        (0..61).for_each(|block| image.flip(image.next_block + block));
    }),
    ("small files in their inodes", |image| {
        for file in files(image, ..2) {
            image.flip(image.get(image.slot(file, 0), 4));
            image.set(image.inode(file) + 8, 4, 11);
            image.disk.poke(image.slot(file, 0) as u64, b"hello world");
        }
    }),
    ("inode numbers of four bytes", |image| {
        let root = image.follow(image.slot(1, 0)) as u64;
        for entry in (root..root + 512).step_by(16) {
            image.disk.poke(
                entry + 2,
                &[vec![0; 2], image.disk.peek(entry + 2, 12)].concat(),
            );
        }
    }),
    ("the link count before the device numbers", |image| {
        for inode in (1..10).map(|number| image.inode(number)) {
            image.set(inode + 2, 6, image.get(inode + 6, 2));
        }
    }),
    ("a block of tags for each file", |image| {
        *image = Fork {
            addresses: [10, 1, 0, 0],
            ..X86
        }
        .image_with(LENGTHS);
        for file in files(image, ..) {
            image.set(image.slot(file, 12), 4, image.next_block + file);
            image.flip(image.next_block + file);
        }
    }),
];

#[test]
fn a_systematic_misfit_is_neither_mounted_nor_repaired_unless_forced() {
    for (what, modify) in MODIFICATIONS {
        let mut image = X86.image_with(LENGTHS);
        modify(&mut image);
        let before = image.bytes();
        for options in ["", "ro", "xv6-x86"] {
            let outcome = try_mount(&image.disk, options);
            let pinned_wrongly = options == "xv6-x86" && what.contains("tags");
            assert!(
                matches!(outcome, Err(Error::Modified(_))) || pinned_wrongly,
                "{what}: {outcome:?}"
            );
        }
        assert!(
            matches!(repair(image.disk.clone()), Err(Error::Modified(_))),
            "{what}"
        );
        let report = check(&*image.disk).unwrap();
        assert!(report.problems[0].kind == ProblemKind::Modified && !report.is_repairable());
        assert!(image.bytes() == before, "{what}");

        let forced = Layout::read_as(&*image.disk, &"force".parse().unwrap()).unwrap();
        repair_as(image.disk.clone(), &forced).unwrap();
        assert!(image.bytes() != before, "{what}");
    }
}

#[test]
fn a_wrong_layout_that_is_given_is_a_misfit_too() {
    let image = STOCK.image();
    for options in ["double=1", "xv6-big", "direct=8"] {
        assert!(
            matches!(try_mount(&image.disk, options), Err(Error::Modified(_))),
            "{options}"
        );
    }
}

#[test]
fn a_named_inode_of_unknown_type_keeps_its_bytes_and_its_blocks() {
    let uses: [(usize, Modification); 4] = [
        // A small file in the inode.
        (4, |image| {
            image.flip(image.get(image.slot(4, 0), 4));
            image.set(image.inode(4) + 8, 4, 5);
            image.disk.poke(image.slot(4, 0) as u64, b"hello");
        }),
        // A symbolic link that starts with its length.
        (4, |image| {
            image.set(image.inode(4) + 8, 4, 44);
            image.disk.poke(
                image.follow(image.slot(4, 0)) as u64,
                &[&b"(\0\0\0"[..], &[b'a'; 40]].concat(),
            );
        }),
        // An extent: its start, and its length in the low byte.
        (5, |image| {
            image.set(image.slot(4, 0), 4, image.get(image.slot(4, 0), 4) << 8 | 1)
        }),
        (0xffff, |_| {}),
    ];
    for (code, modify) in uses {
        let mut image = STOCK.image();
        image.set(image.inode(4), 2, code);
        modify(&mut image);
        let before = image.bytes();
        let report = repair(image.disk.clone()).unwrap();
        assert!(!report.is_repairable() && image.bytes() == before, "{code}");
        let [problem] = &report.problems[..] else {
            panic!("{report:?}")
        };
        assert!(problem.is_kept() && problem.path.as_deref() == Some(b"/0"));

        // Other damage is still repaired.
        image.set(image.inode(5) + 6, 2, 3);
        image.flip(image.get(image.slot(5, 0), 4));
        assert!(repair(image.disk.clone()).unwrap().is_repairable());
        assert!(image.bytes() == before, "{code}");

        let process = boot(&image.disk, "");
        put(&process, "/new", &noise(30_000));
        assert!(matches!(process.stat("/0"), Err(Error::Corrupt { .. })));
        process.unlink("/0").unwrap();
        repair(image.disk.clone()).unwrap();
        assert_clean(&image.disk);
    }
}

#[test]
fn link_counts_that_are_all_one_are_a_note_and_stay_so() {
    let image = X86.image();
    let links = |inode| image.inode(inode) + 6;
    image.set(links(1), 2, 1);
    assert_eq!(
        check(&*image.disk).unwrap().problems[0].kind,
        ProblemKind::BadLinkCount
    );
    image.set(links(2), 2, 1);
    assert_clean(&image.disk);
    assert!(
        image
            .disk
            .layout()
            .notes()
            .any(|note| note.contains("link count is 1"))
    );
    let counted = Layout::read_as(&*image.disk, &"dir-links=counted".parse().unwrap()).unwrap();
    assert_eq!(
        fs_core::check_as(&*image.disk, &counted)
            .unwrap()
            .problems
            .len(),
        2
    );

    let process = boot(&image.disk, "");
    process.mkdir("/dir/new", 0o755).unwrap();
    process.rename("/dir/new", "/new").unwrap();
    process.rmdir("/dir/sub").unwrap();
    assert_eq!([1, 2].map(|inode| image.get(links(inode), 2)), [1, 1]);
    assert_clean(&image.disk);
}
