//! The bytes of each format, and telling the formats apart.

use std::sync::Arc;

use fs_core::{BlockDevice, Error, Format, FormatOptions, Layout, check, mkfs};

use crate::support::{
    Field, ROOT, RamDisk, assert_clean, boot, contents, create, geometry, noise, put,
};

fn words(disk: &RamDisk, offset: u64, count: usize) -> Vec<u32> {
    let bytes = disk.peek(offset, 4 * count);
    bytes
        .as_chunks()
        .0
        .iter()
        .map(|&word| u32::from_le_bytes(word))
        .collect()
}

#[test]
fn default_superblocks_match_those_of_xv6() {
    let expected: [(Format, &[u32]); 4] = [
        (Format::Xv6, &[0x1020_3040, 2000, 1953, 200, 31, 2, 33, 46]),
        (
            Format::Xv6Big,
            &[0x1020_3040, 200_000, 199_929, 200, 31, 2, 33, 46],
        ),
        (Format::Xv6X86, &[1000, 941, 200, 30, 2, 32, 58, 0]),
        (Format::Xv6Rev8, &[1024, 965, 200, 30, 0, 0, 0, 0]),
    ];
    for (format, superblock) in expected {
        let disk = RamDisk::with(&FormatOptions::new(format));
        assert_eq!(words(&disk, disk.block(1), 8), superblock);
    }
}

#[test]
fn xv6_inodes_and_entries_are_laid_out_as_documented() {
    let disk = RamDisk::with(&FormatOptions::new(Format::Xv6));
    put(&boot(&disk, ""), "/fourteen-bytes", b"hello");
    assert_eq!(words(&disk, 33 * 1024 + 64, 5), [1, 1 << 16, 1024, 47, 0]);
    assert_eq!(words(&disk, 33 * 1024 + 128, 5), [2, 1 << 16, 5, 48, 0]);
    assert_eq!(disk.peek(47 * 1024 + 32, 17), b"\x02\0fourteen-bytes\0");
    assert_eq!(
        disk.peek(46 * 1024, 8),
        [255, 255, 255, 255, 255, 255, 1, 0]
    );
}

#[test]
fn ufs_log_is_laid_out_as_documented() {
    let disk = RamDisk::with(&FormatOptions::new(Format::UfsLog));
    let mut process = boot(&disk, "");
    process.chmod("/", 0o777).unwrap();
    (process.credentials.uid, process.credentials.gid) = (5, 6);
    let seen = put(&process, "/hello", b"text").metadata().unwrap();
    assert_eq!(disk.peek(8192, 8), b"ufs-log\0");
    assert_eq!(
        words(&disk, 8200, 10),
        [1, 8192, 2048, 512, 2, 66, 66, 75, 76, 0]
    );
    let checksum = xxhash_rust::xxh3::xxh3_64(&disk.peek(8192, 48));
    assert_eq!(disk.peek(8192 + 48, 8), checksum.to_le_bytes());

    let inode = words(&disk, 66 * 8192 + 3 * 128, 32);
    let [made, changed] = [seen.atime, seen.mtime].map(|time| time.seconds as u32);
    assert_eq!(inode[..4], [1 << 16 | 0o100_644, 0, 4, 0]);
    assert_eq!(
        inode[4..15],
        [made, 0, 7, changed, 0, 7, changed, 0, 7, 77, 0]
    );
    assert_eq!(inode[28..], [5, 6, 1, 0]);
    let entries = b"\x02\0\0\0\x0c\0\x04\x02..\0\0\x03\0\0\0\xe8\x1f\x08\x05hello\0\0\0";
    assert_eq!(disk.peek(76 * 8192 + 12, entries.len()), entries);
}

#[test]
fn mkfs_gives_the_same_metadata_whatever_the_disk_held() {
    for &format in Format::ALL {
        let options = geometry(format, 300, 50);
        let (zeroed, layout) = (RamDisk::with(&options), options.layout().unwrap());
        let dirty = RamDisk::new(zeroed.size());
        dirty.poke(0, &noise(zeroed.size() as usize));
        assert_eq!(mkfs(&*dirty, &options).as_ref(), Ok(&layout));
        assert_eq!(dirty.layout(), layout);
        let metadata = zeroed.block(layout.data.start + 1) as usize;
        assert!(dirty.peek(0, metadata) == zeroed.peek(0, metadata));
        assert_eq!(format.to_string().to_uppercase().parse(), Ok(format));

        let file = create(&boot(&dirty, ""), "/a").unwrap();
        file.write_all_at(ROOT, 60_000, b"x").unwrap();
        assert!(contents(&file).unwrap()[..60_000] == [0; 60_000]);
        assert_clean(&dirty);
    }
}

#[test]
fn impossible_geometries_are_refused() {
    let changes: [fn(&mut FormatOptions); 8] = [
        |options| options.size = Some(0),
        |options| options.size = Some(20 * 512),
        |options| options.size = Some(u64::MAX),
        |options| options.inodes = Some(1),
        |options| options.inodes = Some(u32::MAX),
        |options| options.block_size = Some(2048),
        |options| options.log_blocks = Some(3),
        |options| options.log_blocks = Some(u32::MAX),
    ];
    for &format in Format::ALL {
        for change in changes {
            let mut options = FormatOptions::new(format);
            change(&mut options);
            assert!(
                matches!(options.layout(), Err(Error::Geometry(_))),
                "{options:?}"
            );
        }
        let small = mkfs(&*RamDisk::new(4096), &FormatOptions::new(format));
        assert!(matches!(small, Err(Error::Geometry(_))));
    }
}

/// A volume as another mkfs would make it, with one file of so many blocks.
fn untagged(format: Format, blocks: usize) -> Arc<RamDisk> {
    let disk = RamDisk::formatted(format);
    put(&boot(&disk, ""), "/a", &noise(blocks * 1024));
    disk.poke(1024 + 32, &[0; 16]);
    disk
}

#[test]
fn xv6_and_xv6_big_are_told_apart_by_what_fits() {
    let reading = |disk: &RamDisk| (disk.layout().format, disk.layout().assumed);
    for format in [Format::Xv6, Format::Xv6Big] {
        assert_eq!(reading(&untagged(format, 11)), (Format::Xv6, true));
        for blocks in [12, 13, 267, 268] {
            let disk = untagged(format, blocks);
            assert_eq!(reading(&disk), (format, false), "{blocks} blocks");
            assert_clean(&disk);
        }
    }
    assert_eq!(
        reading(&untagged(Format::Xv6Big, 600)),
        (Format::Xv6Big, false)
    );

    let disk = RamDisk::formatted(Format::Xv6Big);
    let link = boot(&disk, "")
        .symlink("target+junk", "/link")
        .unwrap()
        .number();
    disk.poke(1024 + 32, &[0; 16]);
    disk.poke(disk.block(disk.address(link, 0)) + 6, &[0]);
    assert_eq!(boot(&disk, "").readlink("/link").unwrap(), b"target");
}

#[test]
fn a_superblock_inside_a_file_or_the_log_misleads_nobody() {
    let inner = RamDisk::formatted(Format::UfsLog).peek(4096, 512);
    for format in [Format::Xv6, Format::Xv6X86] {
        let disk = RamDisk::formatted(format);
        disk.poke(4096, &inner);
        assert_eq!(Layout::read(&*disk).unwrap().format, format);
    }
}

/// A volume as xv6's own mkfs made it at revision 8: the log, of any length, is marked free.
fn rev8(log_blocks: u32) -> Arc<RamDisk> {
    let disk = RamDisk::with(&geometry(Format::Xv6Rev8, 160, 16));
    let layout = disk.layout();
    disk.poke(disk.block(layout.bitmap.start) + 16, &[0; 4]);
    let superblock = [160, 160 - layout.data.start - log_blocks, 16, log_blocks];
    disk.poke(512 + 32, &[0; 480]);
    disk.poke(512, &superblock.map(u32::to_le_bytes).concat());
    disk
}

#[test]
fn a_log_at_the_end_that_is_marked_free_is_never_allocated() {
    for log_blocks in [30, 10] {
        let disk = rev8(log_blocks);
        assert_clean(&disk);
        let (process, data) = (boot(&disk, ""), noise(70_000));
        process.mkdir("/dir", 0o777).unwrap();
        assert_eq!(
            create(&process, "/dir/b")
                .unwrap()
                .write_at(ROOT, 0, &data[..9000]),
            Ok(9000)
        );
        let file = create(&process, "/a").unwrap();
        assert_eq!(file.write_all_at(ROOT, 0, &data), Err(Error::NoSpace));
        process.rename("/a", "/dir/b").unwrap();
        assert!(data.starts_with(&contents(&boot(&disk, "").resolve("/dir/b").unwrap()).unwrap()));
        assert_clean(&disk);
    }
}

#[test]
fn a_volume_with_no_log_or_too_short_a_one_is_read_only_but_can_be_repaired() {
    for log_blocks in [0, 3, 9] {
        let disk = rev8(log_blocks);
        assert_eq!(create(&boot(&disk, ""), "/a"), Err(Error::ReadOnly));
        assert_clean(&disk);
        disk.poke(disk.field(1, Field::Links), &[5]);
        assert!(!check(&*disk).unwrap().is_clean());
        fs_core::repair(disk.clone()).unwrap();
        assert_clean(&disk);

        // Naming a lost file takes a mount that writes.
        put(&boot(&disk, "force"), "/a", b"kept");
        disk.poke(disk.block(disk.address(1, 0)) + 32, &[0; 16]);
        fs_core::repair(disk.clone()).unwrap();
        assert_clean(&disk);
        let found = boot(&disk, "").resolve("/lost+found/#2").unwrap();
        assert_eq!(contents(&found).unwrap(), b"kept");
    }
}

#[test]
fn each_block_has_a_region() {
    let layout = FormatOptions::new(Format::Xv6).layout().unwrap();
    let names = [0, 1, 2, 4, 34, 45, 46, 47, 2000].map(|block| layout.region(block).to_string());
    assert_eq!(
        names.join("; "),
        "boot block; superblock; log header; log block 2; inodes 16-31; inodes 192-199; bitmap; \
         data; unused"
    );
}
