//! Images written by real xv6 systems, from the folder that `XV6_IMAGES` names.
//!
//! Beside each `NAME.img.gz` may be `NAME.tsv`: path, type, inode, links, size and SHA-256.
//! The subfolder `forks` has images of modified formats, whose files `SHA256SUMS` lists.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::Read;
use std::path::PathBuf;

use serde_json::Value;
use sha2::{Digest, Sha256};
use xv6fs::{Access, Image};

use crate::support::{Scratch, noise};

fn listing(scratch: &Scratch) -> BTreeSet<String> {
    let entries = scratch.sh("xv6fs ls -R --json fs.img").ok().json();
    let image = Image::open(&scratch.path("fs.img"), Access::Read).unwrap();
    let row = |entry: &Value| {
        let [path, kind] = ["path", "type"].map(|key| entry[key].as_str().unwrap());
        let digest = match kind {
            "file" => Sha256::digest(image.read(path).unwrap())
                .iter()
                .map(|byte| format!("{byte:02x}"))
                .collect(),
            _ => "-".to_owned(),
        };
        format!(
            "{path}\t{kind}\t{}\t{}\t{}\t{digest}",
            entry["inode"], entry["links"], entry["size"]
        )
    };
    entries.as_array().unwrap().iter().map(row).collect()
}

fn folder() -> Option<PathBuf> {
    std::env::var_os("XV6_IMAGES").map(PathBuf::from)
}

pub(crate) fn available() -> Result<(), String> {
    folder().map(drop).ok_or("XV6_IMAGES is unset".to_owned())
}

pub(crate) fn each_matches_its_listing_and_takes_writes() {
    let mut listed = 0;
    for entry in fs::read_dir(folder().unwrap()).unwrap() {
        let path = entry.unwrap().path();
        let Some(stem) = path.to_str().unwrap().strip_suffix(".img.gz") else {
            continue;
        };
        let mut original = Vec::new();
        flate2::read::GzDecoder::new(File::open(&path).unwrap())
            .read_to_end(&mut original)
            .unwrap();
        let scratch = Scratch::new();
        scratch.write("fs.img", &original);

        let found = listing(&scratch);
        if let Ok(expected) = fs::read_to_string(format!("{stem}.tsv")) {
            assert_eq!(
                found,
                expected.lines().map(str::to_owned).collect(),
                "{stem}"
            );
            listed += 1;
        }
        scratch.assert_clean();
        scratch.sh("xv6fs info fs.img; xv6fs get fs.img / out").ok();
        assert!(scratch.read("fs.img") == original, "reading wrote to it");

        scratch.write("new", noise(15_000));
        let put = "xv6fs mkdir fs.img /ours; xv6fs put fs.img new /ours; xv6fs cat fs.img /ours/new | cmp - new";
        assert_eq!(scratch.sh(put).ok().stderr, "");
        scratch.assert_clean();
        assert!(listing(&scratch).is_superset(&found));
        scratch.sh("xv6fs rm -r fs.img /ours").ok();
        scratch.assert_clean();
        assert_eq!(listing(&scratch), found);
    }
    assert!(listed > 0, "XV6_IMAGES holds no image with a listing");
}

pub(crate) fn forks_available() -> Result<(), String> {
    available()?;
    let forks = folder()
        .map(|folder| folder.join("forks"))
        .filter(|forks| forks.is_dir());
    forks
        .map(drop)
        .ok_or("XV6_IMAGES has no folder of forks".to_owned())
}

pub(crate) fn each_fork_is_read_with_no_option_and_takes_writes() {
    let (forks, mut tried) = (folder().unwrap().join("forks"), 0);
    for path in fs::read_dir(&forks)
        .unwrap()
        .map(|entry| entry.unwrap().path())
    {
        if path.extension().is_none_or(|extension| extension != "gz") {
            continue;
        }
        let scratch = Scratch::new();
        scratch.write("fs.img.gz", fs::read(&path).unwrap());
        scratch.write("sums", fs::read(forks.join("SHA256SUMS")).unwrap());
        scratch.write("new", noise(65_000));
        let script = "gunzip fs.img.gz; xv6fs fsck fs.img
            xv6fs mkdir fs.img /d; xv6fs put fs.img new /d; xv6fs fsck fs.img
            xv6fs get fs.img / out; cd out; sha256sum -c ../sums; cmp d/new ../new";
        assert_eq!(scratch.sh(&format!("# {path:?}\n{script}")).ok().stderr, "");
        tried += 1;
    }
    assert!(tried > 0, "the folder of forks holds no image");
}
