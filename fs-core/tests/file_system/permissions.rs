//! Owners, modes and times, which only `ufs-log` has.

use fs_core::{
    Credentials, DeviceNumber, Error, Format, NewNode, OpenFlags as O, Process, SetTime, Timestamp,
};

use crate::support::{RamDisk, boot, contents, create, put};

/// Root, and two users who share group 50, on a volume whose root anyone may write.
fn users() -> [Process; 3] {
    let root = boot(&RamDisk::formatted(Format::UfsLog), "");
    root.chmod("/", 0o777).unwrap();
    [0, 1, 2].map(|uid| {
        let mut user = root.clone();
        user.credentials = Credentials {
            uid,
            gid: 10 * uid,
            groups: vec![50],
        };
        user
    })
}

#[test]
fn the_first_class_that_matches_decides() {
    let [root, ann, bob] = users();
    put(&ann, "/a", b"");
    let may = |user: &Process| [O::READ, O::WRITE].map(|how| user.open_file("/a", how, 0).is_ok());
    assert_eq!([may(&ann), may(&bob)], [[true, true], [true, false]]);
    ann.chmod("/a", 0o024).unwrap();
    assert_eq!(
        [may(&root), may(&ann), may(&bob)],
        [[true; 2], [false; 2], [true, false]]
    );
    ann.chown("/a", None, Some(50)).unwrap();
    assert_eq!(may(&bob), [false, true]);
    assert_eq!(ann.truncate("/a", 0), Err(Error::AccessDenied));
}

#[test]
fn directories_need_search_read_and_write_permission() {
    let [_, ann, mut bob] = users();
    ann.mkdir("/dir", 0o711).unwrap();
    put(&ann, "/dir/a", b"");
    put(&bob, "/b", b"");
    assert!(bob.stat("/dir/a").is_ok());
    let refused = [
        bob.read_dir("/dir").map(drop),
        create(&bob, "/dir/b").map(drop),
        bob.link("/b", "/dir/b"),
        bob.unlink("/dir/a"),
        bob.rename("/dir/a", "/a"),
        bob.rename("/b", "/dir/b"),
    ];
    assert_eq!(refused, [Err(Error::AccessDenied); 6]);
    ann.chmod("/dir", 0o766).unwrap();
    assert_eq!(bob.stat("/dir/a"), Err(Error::AccessDenied));
    assert_eq!(bob.chdir("/dir"), Err(Error::AccessDenied));
}

#[test]
fn only_owners_change_attributes_or_remove_names_from_a_sticky_directory() {
    let [root, ann, bob] = users();
    root.chmod("/", 0o1777).unwrap();
    put(&ann, "/a", b"");
    put(&bob, "/b", b"");
    ann.chmod("/a", 0o666).unwrap();
    let (now, then) = (Some(SetTime::Now), Some(SetTime::To(Timestamp::default())));
    let refused = [
        bob.chmod("/a", 0o777),
        bob.chown("/a", None, Some(50)),
        ann.chown("/a", Some(2), None),
        ann.chown("/a", None, Some(20)),
        bob.utimes("/a", then, then),
        bob.unlink("/a"),
        bob.rename("/a", "/c"),
        bob.rename("/b", "/a"),
        bob.mknod("/c", NewNode::CharDevice(DeviceNumber::default()), 0)
            .map(drop),
    ];
    assert_eq!(refused, [Err(Error::NotPermitted); 9]);
    assert_eq!(
        (bob.utimes("/a", now, now), ann.unlink("/a")),
        (Ok(()), Ok(()))
    );
    assert_eq!(ann.utimes("/b", now, now), Err(Error::AccessDenied));
}

#[test]
fn set_id_bits_are_inherited_and_dropped() {
    let [root, ann, _] = users();
    root.mkdir("/dir", 0).unwrap();
    root.chown("/dir", None, Some(99)).unwrap();
    root.chmod("/dir", 0o2777).unwrap();
    let made = ann.mkdir("/dir/sub", 0o777).unwrap().metadata().unwrap();
    assert_eq!((made.uid, made.gid, made.mode), (1, 99, 0o2755));

    let mode = |path| ann.stat(path).unwrap().mode;
    put(&ann, "/dir/a", b"");
    ann.chmod("/dir/a", 0o6755).unwrap();
    assert_eq!(mode("/dir/a"), 0o4755);
    put(&root, "/dir/a", b"root may");
    assert_eq!(mode("/dir/a"), 0o4755);
    put(&ann, "/dir/a", b"others may not");
    assert_eq!(mode("/dir/a"), 0o755);
    root.chmod("/dir/a", 0o6755).unwrap();
    root.chown("/dir/a", Some(2), None).unwrap();
    assert_eq!(mode("/dir/a"), 0o755);
}

#[test]
fn each_call_moves_the_times_that_it_should() {
    let disk = RamDisk::formatted(Format::UfsLog);
    let process = boot(&disk, "atime");
    let file = put(&process, "/a", b"text");
    let moved = |path: &str, call: &dyn Fn()| {
        let before = process.stat(path).unwrap();
        call();
        let after = process.stat(path).unwrap();
        [
            after.atime > before.atime,
            after.mtime > before.mtime,
            after.ctime > before.ctime,
        ]
    };
    assert_eq!(moved("/a", &|| _ = contents(&file)), [true, false, false]);
    assert_eq!(
        moved("/a", &|| _ = put(&process, "/a", b"more")),
        [false, true, true]
    );
    assert_eq!(
        moved("/a", &|| _ = process.truncate("/a", 1)),
        [false, true, true]
    );
    assert_eq!(
        moved("/a", &|| _ = process.chmod("/a", 0o600)),
        [false, false, true]
    );
    assert_eq!(
        moved("/a", &|| _ = process.link("/a", "/b")),
        [false, false, true]
    );
    assert_eq!(
        moved("/a", &|| _ = process.rename("/b", "/c")),
        [false, false, true]
    );
    assert_eq!(
        moved("/", &|| _ = process.unlink("/c")),
        [false, true, true]
    );

    let time = Timestamp {
        seconds: -5 << 32,
        nanos: 999_999_999,
    };
    process.utimes("/a", None, Some(SetTime::To(time))).unwrap();
    assert_eq!(boot(&disk, "").stat("/a").unwrap().mtime, time);
}

#[test]
fn the_xv6_formats_allow_everything_and_store_nothing() {
    let mut process = boot(&RamDisk::formatted(Format::Xv6), "");
    process.credentials.uid = 5;
    assert_eq!(put(&process, "/a", b"").metadata().unwrap().uid, 0);
    assert_eq!(process.chmod("/a", 0), Err(Error::Unsupported));
    assert_eq!(
        process.mknod("/b", NewNode::Fifo, 0),
        Err(Error::Unsupported)
    );
    assert_eq!(process.unlink("/a"), Ok(()));
}

#[test]
fn modes_are_spelled_as_ls_spells_them() {
    let [root, ..] = users();
    let spelled = |mode| {
        root.chmod("/", mode)
            .and(root.stat("/"))
            .unwrap()
            .mode_letters()
    };
    assert_eq!([0o3755, 0o5640].map(spelled), ["drwxr-sr-t", "drwSr----T"]);
}
