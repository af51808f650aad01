//! Modified xv6 formats: working out their layouts, healthy and damaged, and making them.

use fs_core::{
    Error, Format, FormatOptions, Layout, LayoutOptions, LogState, MountOptions, check, check_as,
    check_without_replay, repair,
};

use crate::fork::{EXTRA, Fork, Gap, Image, STOCK, X86};
use crate::support::{
    ROOT, RamDisk, Random, assert_clean, boot, contents, create, noise, put, try_mount, volume,
};

fn rounds(default: u64) -> u64 {
    std::env::var("FS_LAYOUT_ROUNDS").map_or(default, |text| text.parse().unwrap())
}

/// Whether `layout` has the parameters that decide how `fork`'s files are read.
fn reads_as(layout: &Layout, fork: &Fork) -> bool {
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
    for seed in 0..rounds(120) {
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

/// Damages one thing. Returns the inode whose contents may be lost with it, if any.
fn damage(image: &Image, random: &mut Random) -> Option<usize> {
    let fork = &image.fork;
    let inodes = Vec::from_iter(image.files.values().map(|&(inode, _)| inode));
    let (file, root_block) = (random.pick(&inodes), image.follow(image.slot(1, 0)));
    let wild = random.pick(&[0, 1, 0xffff_fff0, image.next_block + 3]);
    match random.below(10) {
        0 => image.flip(image.next_block + 1),
        1 => image.flip(image.get(image.slot(file, 0), 4)),
        2 => image.disk.poke(image.bitmap() as u64, &vec![0; fork.block]),
        3 => image.set(
            image.inode(file) + fork.links_at,
            2,
            random.pick(&[0, 2, 900]),
        ),
        4 => image.set(
            root_block + random.below(4) * (fork.name + 2),
            2,
            random.pick(&[0, 50]),
        ),
        5 => image.set(image.inode(random.pick(&[1, 2, 3])) + fork.links_at, 2, 7),
        6 => {
            image.set(
                image.inode(file) + fork.size_at,
                4,
                random.pick(&[1, 5000, 1 << 30]),
            );
            return Some(file);
        }
        7 => {
            image.set(image.slot(file, random.below(fork.addresses[0])), 4, wild);
            return Some(file);
        }
        8 => {
            let indirect = image.follow(image.slot(file, fork.addresses[0]));
            if indirect != 0 {
                image.set(indirect + 4 * random.below(5), 4, wild);
            }
            return Some(file);
        }
        _ => {
            image
                .disk
                .poke(image.inode(file) as u64, &vec![0; fork.inode]);
            return Some(file);
        }
    }
    None
}

/// Repairs an image, unless that is refused. Returns whether it was repaired. Either way, the files
/// that were not `hit` keep their contents.
fn repair_without_harm(image: &Image, hit: &[usize], case: &str) -> bool {
    let before = image.bytes();
    let layout = Layout::read(&*image.disk).unwrap_or_else(|error| panic!("{case}: {error}"));
    let outcome = repair(image.disk.clone());
    if let Err(Error::Modified(_)) = outcome {
        assert!(image.bytes() == before, "{case}");
        return false;
    }
    assert!(outcome.is_ok(), "{case}: {outcome:?}");
    assert!(
        check_as(&*image.disk, &layout).unwrap().is_clean(),
        "{case}"
    );
    for (path, (inode, data)) in image
        .files
        .iter()
        .filter(|(_, (inode, _))| !hit.contains(inode))
    {
        assert!(
            image.read(*inode) == *data,
            "{path} in {case}, read as {}",
            layout.name()
        );
    }
    true
}

#[test]
fn generated_layouts_are_repaired_when_damaged() {
    let (total, mut refused) = (rounds(300), Vec::new());
    for seed in 0..total {
        let random = &mut Random::new(seed);
        let image = Fork::random(random).image();
        let hit = Vec::from_iter(damage(&image, random));
        let case = format!("seed {seed}: {:?}", image.fork);
        if !repair_without_harm(&image, &hit, &case) {
            refused.push((seed, image.disk.layout().misfit()));
        }
    }
    println!("{} of {total} were refused: {refused:?}", refused.len());
    assert!(refused.len() as u64 <= total / 50);
}

#[test]
fn a_damaged_stock_image_is_taken_for_one() {
    let lab = Fork {
        addresses: [11, 1, 1, 0],
        symlinks: true,
        ..STOCK
    };
    for seed in 0..rounds(600) {
        let random = &mut Random::new(seed);
        let fork = random.pick(&[&STOCK, &X86, &lab]);
        let image = fork.image_with(&[1, 3, 12, 13, 20, 40, 25, 2]);
        let hit = Vec::from_iter((0..=random.below(3)).filter_map(|_| damage(&image, random)));
        let layout = image.disk.layout();
        assert!(reads_as(&layout, fork), "seed {seed}: {layout:?}");
        assert!(repair_without_harm(&image, &hit, &format!("seed {seed}")));
    }
}

#[test]
fn so_is_one_with_a_whole_block_lost() {
    for fill in [vec![0; 1024], vec![0xff; 1024], noise(1024)] {
        for place in 0..4 {
            let image = STOCK.image_with(&[1, 20]);
            let large = image.files["/dir/0000001"].0;
            let places = [
                image.inode(0),
                image.bitmap(),
                image.follow(image.slot(1, 0)),
                image.follow(image.slot(large, 12)),
            ];
            image.disk.poke(places[place] as u64, &fill);
            let layout = image.disk.layout();
            assert_eq!(
                (layout.name(), layout.misfit()),
                ("xv6".into(), None),
                "{place}: {}",
                fill[0]
            );
            assert!(!repair(image.disk.clone()).unwrap().is_clean());
            assert_clean(&image.disk);
        }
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

fn options(layout: &str) -> FormatOptions {
    let mut options = FormatOptions::default();
    options.layout = layout.parse().unwrap();
    options
}

#[test]
fn an_image_made_with_a_layout_reads_back_with_no_option() {
    for (given, name) in [
        (
            "block=4096,direct=11,double=1,name=30",
            "xv6,block=4096,direct=11,double=1,name=30",
        ),
        (" Double = 1 ,, symlinks", "xv6-big"),
        ("inode=128", "xv6,inode=128,direct=28"),
        ("direct=28", "xv6,inode=128,direct=28"),
        ("block=2k,magic=none,gap=100", "xv6-x86,block=2048"),
        (
            "xv6-x86,direct=10,dir-links=one",
            "xv6-x86,direct=10,dir-links=one",
        ),
        (
            "format=xv6-rev8,inode=256,triple=1",
            "xv6-rev8,inode=256,direct=59,triple=1",
        ),
        (
            "magic=0xBEEF,size-at=12,links-at=8",
            "xv6,magic=0xbeef,links-at=8,size-at=12,direct=11",
        ),
        ("ufs-log,block=4096", "ufs-log"),
    ] {
        let disk = RamDisk::with(&options(given));
        let layout = disk.layout();
        assert_eq!(
            (&layout, layout.name().as_str()),
            (&options(given).layout().unwrap(), name)
        );
        assert_eq!(options(name).layout().unwrap().name(), name);
        put(&boot(&disk, ""), "/a", &noise(60_000));
        assert!(check(&*disk).unwrap().is_clean() && disk.layout() == layout);
    }
    for &format in Format::ALL {
        assert_eq!(
            options(format.name()).layout(),
            FormatOptions::new(format).layout()
        );
    }
    let huge = options("block=4096,double=1").layout().unwrap();
    assert_eq!(huge.max_file_size(), u64::from(u32::MAX));
}

#[test]
fn impossible_layouts_are_refused() {
    for text in [
        "direct",
        "direct=-1",
        "direct=1.5",
        "blocks=4",
        "name=",
        "symlinks=2",
        "xv7",
        "block=8G",
    ] {
        assert!(
            text.parse::<LayoutOptions>()
                .unwrap_err()
                .to_string()
                .contains(text)
        );
        assert!(text.parse::<MountOptions>().is_err());
    }
    for text in [
        "block=256",
        "block=8192",
        "block=1000",
        "direct=0",
        "direct=4294967295",
        "indirect=13",
        "inode=62",
        "inode=1024",
        "inode=64,direct=13",
        "name=20",
        "name=0",
        "size-at=4",
        "size-at=10",
        "links-at=8",
        "addresses-at=8",
        "gap=4294967295",
        "xv6-rev8,gap=1",
        "xv6-rev8,magic=1",
        "ufs-log,name=30",
    ] {
        assert!(
            matches!(options(text).layout(), Err(Error::Geometry(_))),
            "{text}"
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
