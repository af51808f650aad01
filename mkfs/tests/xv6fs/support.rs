//! A scratch folder to run the program in, and assertions about how it ended.

use std::fs;
use std::path::PathBuf;
use std::process::{Command, Stdio};

use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};
use serde_json::Value;
use tempfile::TempDir;

pub(crate) const PROGRAM: &str = env!("CARGO_BIN_EXE_xv6fs");
pub(crate) const FORMATS: [&str; 5] = ["xv6", "xv6-big", "xv6-x86", "xv6-rev8", "ufs-log"];

/// Bytes that differ from block to block, and for each length.
pub(crate) fn noise(length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    ChaCha8Rng::seed_from_u64(length as u64).fill_bytes(&mut bytes);
    bytes
}

pub(crate) struct Scratch(TempDir);

impl Scratch {
    pub(crate) fn new() -> Self {
        Self(TempDir::with_prefix("xv6fs, ").unwrap())
    }

    /// A folder that holds an empty `fs.img`.
    pub(crate) fn with_image(format: &str) -> Self {
        let scratch = Self::new();
        scratch
            .sh(&format!("xv6fs mkfs fs.img --format {format} --size 4M"))
            .ok();
        scratch
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub(crate) fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), contents).unwrap();
    }

    pub(crate) fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    /// Runs a shell script with the program on its path, in bounded time and memory.
    pub(crate) fn sh(&self, script: &str) -> Output {
        let programs = std::path::Path::new(PROGRAM).parent().unwrap().display();
        let output = Command::new("timeout")
            .args(["--kill-after=5", "120", "bash", "-euo", "pipefail", "-c"])
            .arg(format!("ulimit -v 262144; umask 022\n{script}"))
            .env(
                "PATH",
                format!(
                    "{programs}:{}:/usr/sbin:/sbin",
                    std::env::var("PATH").unwrap()
                ),
            )
            .env("LC_ALL", "C")
            .env_remove("SOURCE_DATE_EPOCH")
            .current_dir(&self.0)
            .stdin(Stdio::null())
            .output()
            .unwrap();
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        let (stdout, stderr) = (text(&output.stdout), text(&output.stderr));
        Output {
            script: script.to_owned(),
            status: output.status.code(),
            stdout,
            stderr,
        }
    }

    /// The paths in `fs.img`, as `ls -R` orders them.
    pub(crate) fn paths(&self) -> Vec<String> {
        let listing = self.sh("xv6fs ls -R --json fs.img").ok().json();
        let path = |entry: &Value| entry["path"].as_str().unwrap().to_owned();
        listing.as_array().unwrap().iter().map(path).collect()
    }

    #[track_caller]
    pub(crate) fn assert_clean(&self) {
        self.sh("xv6fs fsck fs.img").ok().prints("clean");
    }
}

#[derive(Debug)]
pub(crate) struct Output {
    script: String,
    status: Option<i32>,
    pub(crate) stdout: String,
    pub(crate) stderr: String,
}

impl Output {
    #[track_caller]
    pub(crate) fn exits(self, status: i32) -> Self {
        let Self {
            script,
            stdout,
            stderr,
            ..
        } = &self;
        assert_eq!(self.status, Some(status), "{script}\n{stdout}{stderr}");
        self
    }

    #[track_caller]
    pub(crate) fn ok(self) -> Self {
        self.exits(0)
    }

    #[track_caller]
    pub(crate) fn prints(self, words: &str) -> Self {
        assert!(self.stdout.contains(words), "no {words:?} in {self:#?}");
        self
    }

    #[track_caller]
    pub(crate) fn says(self, words: &str) -> Self {
        assert!(self.stderr.contains(words), "no {words:?} in {self:#?}");
        self
    }

    pub(crate) fn json(&self) -> Value {
        serde_json::from_str(&self.stdout).unwrap_or_else(|error| panic!("{error}: {self:#?}"))
    }
}
