//! Boots our guest in real QEMU.

#[path = "../common/mod.rs"]
mod common;

mod faults;
mod machine;
mod scripts;
mod shell;
mod volumes;

use common::{Output, Sandbox};

const IMAGE: &str = "disk.img";
const UFS: &[&str] = &["--format", "ufs-log"];

/// Runs a session on `IMAGE`. Lines that start with `$ ` are the script, which must succeed; the
/// others are exactly what it prints.
#[track_caller]
fn session(dir: &Sandbox, options: &[&str], transcript: &str) {
    let (mut script, mut expected) = (String::new(), String::new());
    for line in transcript.trim().lines().map(str::trim_start) {
        match line.strip_prefix("$ ") {
            Some(command) => script += &format!("{command}\n"),
            None => expected += &format!("{line}\n"),
        }
    }
    let printed = dir.script(IMAGE, &script, options).expect(0).stdout;
    assert!(
        printed == expected,
        "expected:\n{expected}\nprinted:\n{printed}"
    );
}

/// Every number printed as `key=NUMBER`, in order.
fn numbers(output: &Output, key: &str) -> Vec<u64> {
    let settings = output
        .stdout
        .split_whitespace()
        .filter_map(|word| word.split_once('='));
    let values = settings
        .filter(|(name, _)| *name == key)
        .flat_map(|(_, value)| value.split(','));
    values.map(|value| value.parse().unwrap()).collect()
}

fn make_image(dir: &Sandbox, name: &str, format: &str) {
    let mut recipe = xv6fs::Recipe::new(format.parse().unwrap());
    recipe.size = Some(4 << 20);
    xv6fs::make(&dir.path(name), &recipe).unwrap();
}

#[track_caller]
fn assert_clean(dir: &Sandbox, name: &str) {
    let report = xv6fs::check(&dir.path(name)).unwrap();
    assert!(report.is_clean(), "{:?}", report.problems);
}
