//! Modified xv6 formats: working out their layouts, and using them.

use fs_core::{Error, Layout, LayoutOptions, LogState, check_as, check_without_replay};

use crate::fork::{EXTRA, Fork, Gap, Image, STOCK, X86};
use crate::support::{
    ROOT, Random, assert_clean, boot, contents, create, noise, put, try_mount, volume,
};

pub(crate) fn rounds(default: u64) -> u64 {
    std::env::var("FS_LAYOUT_ROUNDS").map_or(default, |text| text.parse().unwrap())
}

/// Whether `layout` has the parameters that decide how `fork`'s files are read.
pub(crate) fn reads_as(layout: &Layout, fork: &Fork) -> bool {
    let found = (
        layout.block_size as usize,
        layout.inode_size(),
        layout.addresses(),
        layout.max_name(),
    );
    found == (fork.block, fork.inode, fork.addresses, fork.name) && layout.misfit().is_none()
}

/// Reads, changes and checks a fork's image, and sees that its kernel could still use it.
fn exercise(image: &Image) {
    let fork = &image.fork;
    let layout = Layout::read(&*image.disk).unwrap_or_else(|error| panic!("{fork:?}: {error}"));
    assert!(reads_as(&layout, fork), "{fork:?} was read as {layout:?}");
    assert!(layout.has_symlinks() || !fork.symlinks, "{fork:?}");
    assert_clean(&image.disk);
    let gap = || {
        image.disk.peek(
            (image.gap.start * fork.block) as u64,
            image.gap.len() * fork.block,
        )
    };
    // Some kernels keep an owner in the major number.
    image
        .files
        .values()
        .for_each(|(inode, _)| image.set(image.inode(*inode) + 2, 2, 77));
    let (gap_before, process) = (gap(), boot(&image.disk, "lazy"));
    let largest = image
        .files
        .values()
        .map(|(_, data)| data.len())
        .max()
        .unwrap();
    let new = put(
        &process,
        &format!("/{}", "n".repeat(fork.name)),
        &noise(largest),
    );
    process.mkdir("/dir/new", 0o755).unwrap();
    for (path, (_, data)) in &image.files {
        let file = process.resolve(path).unwrap();
        assert!(contents(&file).unwrap() == *data, "{path} in {fork:?}");
    }
    volume(&process).unmount().unwrap();
    assert!(
        image.read(new.number() as usize) == noise(largest),
        "{fork:?}"
    );

    let process = boot(&image.disk, "");
    for (path, (inode, data)) in &image.files {
        process.truncate(path, data.len() as u64 / 2).unwrap();
        assert!(
            image.read(*inode) == data[..data.len() / 2],
            "{path} in {fork:?}"
        );
        assert_eq!(image.get(image.inode(*inode) + 2, 4), 77);
        for offset in fork.extra_fields() {
            assert_eq!(
                image.get(image.inode(*inode) + offset, 4),
                EXTRA,
                "{fork:?}"
            );
        }
    }
    assert_clean(&image.disk);
    assert!(gap() == gap_before, "{fork:?}");
}

#[test]
fn generated_layouts_are_worked_out_and_take_writes() {
    for seed in 0..rounds(80) {
        exercise(&Fork::random(&mut Random::new(seed)).image());
    }
}

#[test]
fn so_are_unusual_schemes_of_addresses_and_the_extreme_inodes() {
    for (inode, addresses) in [
        (64, [10, 1, 2, 0]),
        (64, [10, 1, 1, 1]),
        (64, [12, 0, 1, 0]),
        (64, [12, 0, 0, 1]),
        (32, [4, 1, 0, 0]),
        (512, [124, 1, 0, 0]),
    ] {
        exercise(
            &Fork {
                inode,
                addresses,
                ..X86
            }
            .image(),
        );
    }
}

#[test]
fn the_block_numbers_that_bigfile_writes_are_not_taken_for_addresses() {
    for addresses in [[11, 1, 1, 0], [10, 2, 1, 0], [10, 1, 1, 0]] {
        let image = Fork { addresses, ..X86 }.image();
        let process = boot(&image.disk, &format!("lazy,direct={}", addresses[0]));
        for (path, (_, data)) in &image.files {
            let numbered = (0..data.len() as u32 / 512)
                .flat_map(|n| [&n.to_le_bytes()[..], &[0; 508]].concat());
            process
                .resolve(path)
                .unwrap()
                .write_all_at(ROOT, 0, &Vec::from_iter(numbered))
                .unwrap();
        }
        volume(&process).unmount().unwrap();
        assert_eq!(image.disk.layout().addresses(), addresses);
    }
}

#[test]
fn what_an_image_does_not_show_is_assumed_only_for_the_presets() {
    let small = Fork {
        addresses: [11, 1, 1, 0],
        ..X86
    }
    .image_with(&[1, 4]);
    let open = small.disk.layout().undetermined().unwrap();
    assert_eq!(
        (open.confirmed_size, open.assumed),
        (2048, Some("xv6-x86".into()))
    );
    let process = boot(&small.disk.copy(), "");
    put(&process, "/a", &noise(2048));
    assert_eq!(volume(&process).counters().assumed_writes, 0);
    put(&process, "/b", &noise(2049));
    assert_eq!(volume(&process).counters().assumed_writes, 1);

    let given = put(&boot(&small.disk, "double=1"), "/a", &noise(20_000));
    assert_eq!(given.volume().layout().undetermined(), None);
    assert!(small.read(given.number() as usize) == noise(20_000));
    assert_eq!(small.disk.layout().name(), "xv6-x86,direct=11,double=1");

    for (fork, lengths, blocks) in [
        (
            Fork {
                inode: 128,
                addresses: [27, 1, 1, 0],
                ..X86
            },
            [1, 4],
            4,
        ),
        (
            Fork {
                addresses: [10, 1, 0, 0],
                ..X86
            },
            [1, 4],
            4,
        ),
        (
            Fork {
                addresses: [10, 1, 1, 1],
                ..X86
            },
            [1, 20],
            138,
        ),
    ] {
        let (image, most) = (fork.image_with(&lengths), blocks * 512);
        assert_clean(&image.disk);
        let open = image.disk.layout().undetermined().unwrap();
        assert_eq!((open.confirmed_size, open.assumed), (most as u64, None));
        let file = create(&boot(&image.disk, ""), "/a").unwrap();
        assert_eq!(
            file.write_all_at(ROOT, 0, &noise(most + 1)),
            Err(Error::FileTooLarge)
        );
        assert!(image.read(file.number() as usize) == noise(most + 1)[..most]);
    }
    assert_eq!(STOCK.image().disk.layout().undetermined(), None);
}

#[test]
fn holes_do_not_make_a_stock_image_look_modified() {
    let image = STOCK.image_with(&[1]);
    let process = boot(&image.disk, "");
    for (name, block) in [("/a", 11), ("/b", 12), ("/c", 200), ("/d", 100)] {
        create(&process, name)
            .unwrap()
            .write_all_at(ROOT, block * 1024, &[0])
            .unwrap();
    }
    for name in 0..20 {
        create(&process, &format!("/hole{name}"))
            .unwrap()
            .truncate(ROOT, 5000)
            .unwrap();
    }
    assert_clean(&image.disk);
    image.flip(image.next_block + 100);
    assert!(reads_as(&image.disk.layout(), &STOCK));
}

#[test]
fn a_recording_is_read_the_way_that_its_last_disk_shows() {
    let base = Fork {
        addresses: [11, 1, 1, 0],
        ..X86
    }
    .image_with(&[1])
    .disk;
    let (last, options) = (base.copy(), LayoutOptions::default());
    let file = put(&boot(&last, "double=1"), "/a", &noise(20_000)).number();
    let name = || {
        Layout::read_recording(&*base, &*last, &options)
            .unwrap()
            .name()
    };
    assert_eq!(name(), "xv6-x86,direct=11,double=1");
    last.poke(last.field(file, crate::support::Field::Links), &[9]);
    assert_eq!(name(), "xv6-x86");
}

#[test]
fn a_check_without_replay_sees_what_recovery_left_undone() {
    let image = STOCK.image();
    let (layout, home) = (image.disk.layout(), image.inode(0));
    image
        .disk
        .poke(3 * 1024, &image.disk.peek(home as u64, 1024));
    image.set(2 * 1024, 8, (home / 1024) << 32 | 1);
    image.set(image.inode(4), 2, 0);
    assert!(check_as(&*image.disk, &layout).unwrap().is_clean());
    let report = check_without_replay(&*image.disk, &layout).unwrap();
    assert!(!report.is_consistent() && matches!(report.log, LogState::Committed(_)));
}

#[test]
fn a_layout_that_does_not_suit_the_device_is_refused() {
    let (disk, other) = (X86.image().disk, STOCK.image().disk);
    assert!(matches!(
        check_as(&*disk, &other.layout()),
        Err(Error::Corrupt { .. })
    ));
    let mut changed = disk.layout();
    changed.block_size = 0;
    assert!(matches!(
        check_as(&*disk, &changed),
        Err(Error::Corrupt { .. })
    ));
    for options in ["ufs-log", "block=1024", "direct=20", "name=20", "magic=7"] {
        assert!(
            matches!(try_mount(&disk, options), Err(Error::Geometry(_))),
            "{options}"
        );
    }
}

#[test]
fn a_gap_is_a_region() {
    let layout = Fork {
        gap: Gap::BeforeLog,
        ..STOCK
    }
    .image()
    .disk
    .layout();
    let names = Vec::from_iter(layout.regions().into_iter().map(|(name, _)| name));
    assert_eq!(
        names,
        [
            "boot",
            "superblock",
            "gap",
            "log",
            "inodes",
            "bitmap",
            "data"
        ]
    );
    assert_eq!(layout.region(2).to_string(), "gap");
}
