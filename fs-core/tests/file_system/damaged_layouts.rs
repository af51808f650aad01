//! Damage does not change the layout that is worked out, and repair keeps the files that it missed.

use fs_core::{Error, Layout, check_as, repair};

use crate::fork::{Fork, Image, STOCK, X86};
use crate::layouts::{reads_as, rounds};
use crate::support::{Random, assert_clean, noise};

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
    let (total, mut refused) = (rounds(200), Vec::new());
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
    for seed in 0..rounds(400) {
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
