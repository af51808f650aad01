//! The edges of each format, where xv6 panics, wraps round or aliases.

use fs_core::{Error, Format, FormatOptions, NewNode, OpenFlags};

use crate::support::{
    Field, ROOT, RamDisk, Request, assert_clean, boot, contents, create, geometry, noise, put,
    volume,
};

#[test]
fn reading_a_hole_writes_nothing() {
    for &format in Format::ALL {
        let disk = RamDisk::formatted(format);
        let process = boot(&disk, "");
        let file = create(&process, "/sparse").unwrap();
        file.write_all_at(ROOT, 60_000, b"end").unwrap();
        let (data, requests) = disk.record(|| contents(&file).unwrap());
        assert_eq!(data, [&[0; 60_000][..], b"end"].concat());
        assert!(
            requests
                .iter()
                .all(|request| matches!(request, Request::Read(..)))
        );
    }
}

#[test]
fn the_hole_that_stock_mkfs_leaves_in_a_root_of_64_entries_is_read_and_filled() {
    let disk = RamDisk::formatted(Format::Xv6);
    let process = boot(&disk, "");
    (2..64).for_each(|name| _ = create(&process, &format!("/{name}")).unwrap());
    disk.poke(disk.field(1, Field::Size), &2048_u32.to_le_bytes());
    assert_eq!(disk.address(1, 1), 0);
    assert_clean(&disk);

    let (process, requests) = disk.record(|| {
        let process = boot(&disk, "");
        assert_eq!(process.read_dir("/").unwrap().len(), 62);
        assert_eq!(process.stat("/absent"), Err(Error::NotFound));
        process
    });
    assert!(
        requests
            .iter()
            .all(|request| matches!(request, Request::Read(..)))
    );
    create(&process, "/next").unwrap();
    assert_eq!(process.stat("/").unwrap().size, 2048);
    assert_clean(&disk);
}

#[test]
fn growing_a_file_never_shows_what_it_once_held() {
    for &format in Format::ALL {
        let process = boot(&RamDisk::formatted(format), "");
        let file = put(&process, "/a", &[1; 9000]);
        file.truncate(ROOT, 10).unwrap();
        file.truncate(ROOT, 100).unwrap();
        file.write_all_at(ROOT, 8999, &[2]).unwrap();
        assert_eq!(
            contents(&file).unwrap(),
            [&[1; 10][..], &[0; 8989], &[2]].concat()
        );
    }
}

#[test]
fn link_counts_stop_at_the_limit() {
    for &format in Format::ALL {
        let disk = RamDisk::formatted(format);
        let process = boot(&disk, "");
        let (file, dir) = (
            put(&process, "/file", b""),
            process.mkdir("/dir", 0o777).unwrap(),
        );
        process.mkdir("/other", 0o777).unwrap();
        let nearly = format.max_links() as u16 - 1;
        for inode in [file, dir] {
            disk.poke(
                disk.field(inode.number(), Field::Links),
                &nearly.to_le_bytes(),
            );
        }
        let process = boot(&disk, "");
        process.link("/file", "/last").unwrap();
        process.mkdir("/dir/last", 0o777).unwrap();
        assert_eq!(process.link("/file", "/more"), Err(Error::TooManyLinks));
        assert_eq!(process.mkdir("/dir/more", 0o777), Err(Error::TooManyLinks));
        assert_eq!(
            process.rename("/other", "/dir/more"),
            Err(Error::TooManyLinks)
        );
        assert_eq!(process.stat("/file").unwrap().links, format.max_links());
        assert_eq!(process.stat("/dir").unwrap().links, format.max_links());
        process.rename("/other", "/dir/last").unwrap();
    }
}

#[test]
fn inode_numbers_stop_where_a_directory_entry_does() {
    assert!(matches!(
        geometry(Format::Xv6, 9000, 65_537).layout(),
        Err(Error::Geometry(_))
    ));
    // Another mkfs may claim more inodes than 16 bits can name. All but one of those are taken.
    let disk = RamDisk::with(&geometry(Format::Xv6, 9000, 65_536));
    disk.poke(1024 + 12, &65_552_u32.to_le_bytes());
    let mut taken = [0; 64];
    (taken[0], taken[6]) = (2, 1);
    disk.poke(disk.field(2, Field::Type), &taken.repeat(65_533));
    let process = boot(&disk, "");
    assert_eq!(create(&process, "/last").unwrap().number(), 65_535);
    assert_eq!(create(&process, "/more"), Err(Error::NoInodes));
}

#[test]
fn nothing_is_made_in_a_removed_directory() {
    for &format in Format::ALL {
        let disk = RamDisk::formatted(format);
        let mut process = boot(&disk, "");
        put(&process, "/file", b"");
        process.mkdir("/dir", 0o777).unwrap();
        process.chdir("/dir").unwrap();
        process.rmdir("/dir").unwrap();
        assert_eq!(create(&process, "a"), Err(Error::NotFound));
        assert_eq!(process.mkdir("a", 0o777), Err(Error::NotFound));
        assert_eq!(process.link("/file", "a"), Err(Error::NotFound));
        assert_eq!(process.rename("/file", "a"), Err(Error::NotFound));
        assert_eq!(process.getcwd(), Err(Error::NotFound));
        assert_eq!(process.read_dir("."), Ok(Vec::new()));

        let file = process.resolve("/file").unwrap();
        process.unlink("/file").unwrap();
        assert_eq!(
            volume(&process).root().link(ROOT, b"back", &file),
            Err(Error::NotFound)
        );
        drop((process, file));
        assert_clean(&disk);
    }
}

#[test]
fn the_longest_name_works_and_a_longer_one_is_not_an_alias() {
    for &format in Format::ALL {
        let disk = RamDisk::formatted(format);
        let longest = "n".repeat(format.max_name());
        let longer = format!("{longest}n");
        put(&boot(&disk, ""), &longest, b"kept");
        let process = boot(&disk, "");
        put(&process, "other", b"");
        assert_eq!(process.read_dir("/").unwrap()[0].name, longest.as_bytes());
        assert_eq!(process.stat(&longer), Err(Error::NameTooLong));
        assert_eq!(create(&process, &longer), Err(Error::NameTooLong));
        assert_eq!(process.unlink(&longer), Err(Error::NameTooLong));
        assert_eq!(process.rename("other", &longer), Err(Error::NameTooLong));
        assert_eq!(process.stat("other\0tail"), Err(Error::Invalid));
        assert_eq!(
            process.cwd().create(ROOT, b"a/b", NewNode::File, 0),
            Err(Error::Invalid)
        );
        assert_eq!(process.stat("/".repeat(4096)), Err(Error::NameTooLong));
        assert_eq!(
            contents(&process.resolve(&longest).unwrap()).unwrap(),
            b"kept"
        );
    }
}

#[test]
fn a_file_stops_at_the_largest_size() {
    let sizes = [274_432, 67_382_272, 71_680, 71_680, 4_402_345_721_856];
    for (&format, largest) in Format::ALL.iter().zip(sizes) {
        let disk = RamDisk::formatted(format);
        assert_eq!(disk.layout().max_file_size(), largest);
        let file = create(&boot(&disk, ""), "/a").unwrap();
        assert_eq!(file.write_at(ROOT, largest - 2, b"abcd"), Ok(2));
        assert_eq!(
            file.write_at(ROOT, largest, b"cd"),
            Err(Error::FileTooLarge)
        );
        assert_eq!(
            file.write_at(ROOT, u64::MAX, b"cd"),
            Err(Error::FileTooLarge)
        );
        assert_eq!(file.truncate(ROOT, largest + 1), Err(Error::FileTooLarge));
        assert_eq!(file.read_at(u64::MAX, &mut [0; 4]), Ok(0));
        assert_clean(&disk);
    }
}

#[test]
fn a_full_directory_refuses_another_name() {
    let disk = RamDisk::formatted(Format::Xv6X86);
    let process = boot(&disk, "lazy");
    put(&process, "/file", b"");
    (3..71_680 / 16).for_each(|name| process.link("/file", format!("/{name}")).unwrap());
    assert_eq!(process.link("/file", "/more"), Err(Error::NoSpace));
    process.rename("/3", "/more").unwrap();
    volume(&process).unmount().unwrap();
    assert_clean(&disk);
}

#[test]
fn ten_gibibytes_hold_a_sparse_file_that_reaches_the_triple_indirect_block() {
    let mut options = FormatOptions::new(Format::UfsLog);
    options.size = Some(10 << 30);
    let disk = RamDisk::with(&options);
    let far = (12 + 2048 + 2048 * 2048 + 5) * 8192;
    let (process, data) = (boot(&disk, ""), noise(8192));
    let empty = process.statfs("/").unwrap();
    put(&process, "/sparse", b"start")
        .write_all_at(ROOT, far, &data)
        .unwrap();
    assert_clean(&disk);

    let process = boot(&disk, "");
    let file = process.resolve("/sparse").unwrap();
    assert_ne!(disk.address(file.number(), 14), 0);
    assert_eq!(file.metadata().unwrap().blocks, 5);
    let mut read = vec![1; 8200];
    assert_eq!(file.read_at(far - 8, &mut read), Ok(8200));
    assert_eq!(read, [&[0; 8][..], &data].concat());
    assert_eq!(
        (file.next_hole(3), file.next_data(3)),
        (Ok(Some(8192)), Ok(Some(3)))
    );
    assert_eq!(
        (file.next_data(8192), file.next_hole(far)),
        (Ok(Some(far)), Ok(Some(far + 8192)))
    );
    assert_eq!(file.next_data(far + 8192), Ok(None));
    drop(file);
    process.unlink("/sparse").unwrap();
    assert_eq!(process.statfs("/"), Ok(empty));
}

#[test]
fn descriptors_stop_at_the_limit_before_anything_is_created() {
    let mut process = boot(&RamDisk::formatted(Format::Xv6), "");
    while process.open("/", OpenFlags::READ, 0).is_ok() {}
    assert_eq!(
        process.open("/new", OpenFlags::CREATE, 0),
        Err(Error::TooManyFiles)
    );
    assert_eq!(process.stat("/new"), Err(Error::NotFound));
    process.close(1023).unwrap();
    assert_eq!(process.pipe(), Err(Error::TooManyFiles));
    assert_eq!(process.dup(0), Ok(1023));
    assert_eq!(process.dup2(0, 1024), Err(Error::BadDescriptor));
}
