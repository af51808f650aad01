//! The system calls that the model leaves out: descriptors, devices, symbolic links and mounts.

use std::sync::{Arc, Mutex};

use fs_core::{
    CharDevice, DeviceNumber, Error, File, FileKind, Format, MountOptions, NewNode, OpenFlags as O,
    Process, Result, SeekFrom,
};

use crate::support::{ROOT, RamDisk, assert_clean, boot, contents, create, put, try_mount, volume};

fn fresh(format: Format) -> Process {
    boot(&RamDisk::formatted(format), "")
}

fn read(process: &Process, fd: usize, length: usize) -> Vec<u8> {
    let mut data = vec![0; length];
    let count = process.read(fd, &mut data).unwrap();
    data[..count].to_vec()
}

#[test]
fn duplicates_and_children_share_an_offset_and_other_opens_do_not() {
    let mut process = fresh(Format::Xv6);
    put(&process, "/a", b"abcdef");
    let first = process.open("/a", O::READ, 0).unwrap();
    let (copy, other) = (
        process.dup(first).unwrap(),
        process.open("a", O::READ, 0).unwrap(),
    );
    assert_eq!([first, copy, other], [0, 1, 2]);
    assert_eq!(read(&process, first, 1), b"a");
    assert_eq!(read(&process, copy, 1), b"b");
    assert_eq!(read(&process.clone(), first, 1), b"c");
    assert_eq!(read(&process, other, 1), b"a");

    assert_eq!(process.seek(copy, SeekFrom::Current(-2)), Ok(1));
    assert_eq!(process.seek(copy, SeekFrom::End(-7)), Err(Error::Invalid));
    assert_eq!(process.seek(copy, SeekFrom::End(-1)), Ok(5));
    process.close(copy).unwrap();
    process.dup2(first, other).unwrap();
    assert_eq!(read(&process, other, 9), b"f");
    assert_eq!(process.close(copy), Err(Error::BadDescriptor));
    assert_eq!(process.write(first, b"x"), Err(Error::BadDescriptor));
    assert_eq!(process.ftruncate(first, 0), Err(Error::Invalid));
    assert_eq!(process.fstat(first).unwrap().size, 6);
}

#[test]
fn open_obeys_its_flags() {
    let mut process = fresh(Format::Xv6);
    let file = put(&process, "/a", b"old");
    let append = process.open("/a", O::WRITE | O::APPEND, 0).unwrap();
    process.write(append, b"+1").unwrap();
    assert_eq!(contents(&file).unwrap(), b"old+1");
    process
        .open("/a", O::WRITE | O::CREATE | O::TRUNCATE, 0)
        .unwrap();
    process.write(append, b"+2").unwrap();
    assert_eq!(contents(&file).unwrap(), b"+2");
    assert_eq!(process.read(append, &mut [0]), Err(Error::BadDescriptor));
    for (path, flags, error) in [
        ("/a", O::CREATE | O::EXCLUSIVE, Error::Exists),
        ("/a", O::DIRECTORY, Error::NotDirectory),
        ("/a/", O::READ, Error::NotDirectory),
        ("/a/b", O::CREATE, Error::NotDirectory),
        ("/b", O::READ, Error::NotFound),
        ("/b/", O::CREATE, Error::IsDirectory),
        ("/", O::WRITE, Error::IsDirectory),
        ("", O::READ, Error::NotFound),
    ] {
        assert_eq!(process.open(path, flags, 0), Err(error), "{path}");
    }
}

#[test]
fn paths_start_from_the_working_directory_wherever_it_moves() {
    let mut process = fresh(Format::Xv6);
    process.mkdir("a/", 0o777).unwrap();
    process.mkdir("a//b", 0o777).unwrap();
    let file = put(&process, "/a/file", b"");
    process.chdir("/../a/./b/").unwrap();
    assert_eq!(process.resolve("../file"), Ok(file));
    assert_eq!(process.chdir("../file"), Err(Error::NotDirectory));
    assert_eq!(process.unlink("../file/"), Err(Error::NotDirectory));
    assert_eq!(process.rmdir("."), Err(Error::Invalid));
    assert_eq!(process.rename("..", "/c"), Err(Error::Busy));
    process.rename("/a/b", "/c").unwrap();
    assert_eq!(process.getcwd().unwrap(), b"/c");
    assert_eq!(process.resolve(".."), process.resolve("/"));
    let root = volume(&process).root();
    assert_eq!(
        root.rename_no_replace(ROOT, b"a", &root, b"c"),
        Err(Error::Exists)
    );
}

#[test]
fn a_listing_resumes_correctly_while_names_come_and_go() {
    for &format in Format::ALL {
        let process = boot(&RamDisk::formatted(format), "lazy");
        let (root, file) = (volume(&process).root(), put(&process, "/0", b""));
        (1..400).for_each(|name| root.link(ROOT, name.to_string().as_bytes(), &file).unwrap());
        let (mut offset, mut seen) = (root.read_dir(0).unwrap()[1].next, Vec::new());
        while let Some(entry) = root.read_dir(offset).unwrap().into_iter().next() {
            root.unlink(ROOT, &entry.name).unwrap();
            offset = entry.next;
            seen.push(entry.name);
        }
        assert_eq!(seen.len(), 400);
        assert_eq!(root.entries(), Ok(Vec::new()));
    }
}

#[test]
fn symbolic_links_are_followed_and_loops_refused() {
    for format in [Format::Xv6Big, Format::UfsLog] {
        let mut process = fresh(format);
        process.mkdir("/dir", 0o777).unwrap();
        let file = put(&process, "/dir/file", b"");
        let links = [
            ("file", "/dir/near"),
            ("/dir/", "/far"),
            ("b", "/a"),
            ("a/x", "/b"),
        ];
        for (target, path) in links.into_iter().chain([("made", "/dir/dangling")]) {
            process.symlink(target, path).unwrap();
        }
        assert_eq!(process.resolve("/far/../far/near"), Ok(file));
        assert_eq!(process.lstat("/far").unwrap().kind, FileKind::Symlink);
        assert_eq!(process.lstat("/far/").unwrap().kind, FileKind::Directory);
        assert_eq!(process.readlink("/far/near").unwrap(), b"file");
        assert_eq!(process.readlink("/dir"), Err(Error::Invalid));
        assert_eq!(process.stat("/a"), Err(Error::SymlinkLoop));
        assert_eq!(
            process.open("/far", O::NO_FOLLOW, 0),
            Err(Error::SymlinkLoop)
        );
        assert_eq!(process.rmdir("/far"), Err(Error::NotDirectory));
        assert_eq!(
            process.symlink("x".repeat(4096), "/long"),
            Err(Error::NameTooLong)
        );
        assert_eq!(
            create(&process, "/far/dangling"),
            process.resolve("/dir/made")
        );
    }
    assert_eq!(
        fresh(Format::Xv6).symlink("a", "b"),
        Err(Error::Unsupported)
    );
}

#[derive(Default)]
struct Printer(Mutex<Vec<u8>>);

impl CharDevice for Printer {
    fn read(&self, minor: u16, data: &mut [u8]) -> Result<usize> {
        data.fill(minor as u8);
        Ok(data.len())
    }

    fn write(&self, _: u16, data: &[u8]) -> Result<usize> {
        self.0.lock().unwrap().extend(data);
        Ok(data.len())
    }
}

#[test]
fn device_files_lead_to_their_drivers() {
    for &format in Format::ALL {
        let (disk, number) = (
            RamDisk::formatted(format),
            DeviceNumber { major: 1, minor: 7 },
        );
        boot(&disk, "")
            .mknod("/console", NewNode::CharDevice(number), 0o666)
            .unwrap();
        let (mut process, printer) = (boot(&disk, "ro"), Arc::new(Printer::default()));
        assert_eq!(process.open("/console", O::READ, 0), Err(Error::NoDevice));
        process.namespace().register_device(1, printer.clone());
        let named = process
            .open("/console", O::READ | O::WRITE | O::TRUNCATE, 0)
            .unwrap();
        let unnamed = process
            .install(File::device(printer.clone(), number))
            .unwrap();
        for fd in [named, unnamed] {
            assert_eq!(
                (process.write(fd, b"hi"), read(&process, fd, 2)),
                (Ok(2), vec![7, 7])
            );
            assert_eq!(
                process.seek(fd, SeekFrom::Start(0)),
                Err(Error::NotSeekable)
            );
            assert_eq!(process.fstat(fd).unwrap().device, number);
        }
        assert_eq!(*printer.0.lock().unwrap(), b"hihi");
    }
}

#[test]
fn a_second_volume_covers_a_directory() {
    let (mut process, disk) = (fresh(Format::Xv6), RamDisk::formatted(Format::UfsLog));
    process.mkdir("/mnt", 0o777).unwrap();
    let hidden = put(&process, "/mnt/hidden", b"");
    process.mkdir("/empty", 0o777).unwrap();
    let second = try_mount(&disk, "lazy").unwrap();
    assert_eq!(
        process.mount(second.clone(), "/mnt/hidden"),
        Err(Error::NotDirectory)
    );
    process.mount(second.clone(), "/mnt").unwrap();
    assert_eq!(process.mount(second.clone(), "/empty"), Err(Error::Busy));
    assert_eq!(process.namespace().mounts()[1], (b"/mnt".to_vec(), second));

    assert_eq!(process.stat("/mnt/hidden"), Err(Error::NotFound));
    assert_eq!(process.statfs("/mnt").unwrap().max_name, 255);
    process.mkdir("/mnt/dir", 0o777).unwrap();
    process.symlink("/empty", "/mnt/out").unwrap();
    process.chdir("/mnt/dir").unwrap();
    assert_eq!(process.getcwd().unwrap(), b"/mnt/dir");
    assert_eq!(process.resolve("../../empty"), process.resolve("../out"));
    assert_eq!(process.rename("/empty", "moved"), Err(Error::CrossDevice));
    assert_eq!(
        process.cwd().link(ROOT, b"linked", &hidden),
        Err(Error::CrossDevice)
    );
    assert_eq!(process.rmdir("/mnt"), Err(Error::Busy));
    assert_eq!(process.rename("/mnt", "/other"), Err(Error::Busy));
    assert_eq!(process.unmount("/mnt"), Err(Error::Busy));

    process.chdir("/").unwrap();
    process.unmount("/mnt").unwrap();
    assert_eq!(process.resolve("/mnt/hidden"), Ok(hidden));
    assert!(boot(&disk, "").stat("/dir").is_ok());
    assert_clean(&disk);
}

#[test]
fn a_read_only_volume_refuses_every_change() {
    let disk = RamDisk::formatted(Format::UfsLog);
    put(&boot(&disk, ""), "/a", b"text");
    let mut process = boot(&disk, " RO , atime");
    assert_eq!(process.open("/a", O::WRITE, 0), Err(Error::ReadOnly));
    let changes = [
        create(&process, "/b").map(drop),
        process.unlink("/a"),
        process.rename("/a", "/b"),
        process.truncate("/a", 0),
        process.chmod("/a", 0),
    ];
    assert_eq!(changes, [Err(Error::ReadOnly); 5]);
    assert_eq!(contents(&process.resolve("/a").unwrap()).unwrap(), b"text");
    assert_eq!(process.statfs("/"), boot(&disk, "").statfs("/"));

    let error = "ro,nolgo".parse::<MountOptions>().unwrap_err().to_string();
    assert!(
        error.starts_with("unknown mount option \"nolgo\": expected ro,"),
        "{error}"
    );
}
