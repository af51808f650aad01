//! Files that users may have stored, which every release must open. Never make these again: when a
//! format changes, add new ones beside them.
//!
//! They are an empty `ufs-log` of version 1, the write log of a guest that filled it, and the image
//! as it was left when a tear cut the last rename short, with that commit still in its log.

use crate::common::{Sandbox, finish, in_repository};
use crate::words;

fn unpacked() -> Sandbox {
    let dir = Sandbox::new();
    let mut unpack = dir.program("sh");
    unpack.args(["-ec", r#"cp "$0"/*.gz . && gzip -d *.gz"#]);
    finish(unpack.arg(in_repository("rig/tests/rig/stored")), b"").expect(0);
    dir
}

#[test]
fn a_crashed_image_recovers_with_everything_in_it() {
    let dir = unpacked();
    let image = xv6fs::Image::open(&dir.path("ufs-log-1-cut.img"), xv6fs::Access::Read).unwrap();
    let facts = |folder: &str| {
        let facts = image.list(folder).unwrap().into_iter().map(|entry| {
            let (name, file) = (String::from_utf8(entry.name).unwrap(), entry.metadata);
            format!(
                "{name} {:o} {}:{} {}",
                file.mode, file.uid, file.gid, file.size
            )
        });
        facts.collect::<Vec<_>>()
    };
    assert_eq!(
        facts("/"),
        [
            "d 755 0:0 4096",
            "soft 777 0:0 29",
            "sparse 644 0:0 5368709124"
        ]
    );
    assert_eq!(
        facts("/d"),
        ["a-name-longer-than-fourteen 640 7:8 6", "moved 640 7:8 6"]
    );
    drop(image);

    let output = dir
        .script("ufs-log-1-cut.img", "cat soft d/moved", &[])
        .expect(0);
    assert_eq!(output.says("replayed 3 blocks").stdout, "hello\nhello\n");
    assert!(
        xv6fs::check(&dir.path("ufs-log-1-cut.img"))
            .unwrap()
            .is_clean()
    );
}

#[test]
fn a_write_log_is_explored_whole() {
    let line = "crash --base ufs-log-1-base.img --log ufs-log-1.log --max-states 200 --json";
    let output = unpacked().faultblk(&words(line)).expect(0);
    let report: serde_json::Value = serde_json::from_str(&output.stdout).unwrap();
    assert_eq!(report["writes"], 40);
}
