//! `faultblk app` as its users run it, on a real Linux kernel. A boot is what costs time here, so
//! each one is asked several things.

#[path = "../common/mod.rs"]
mod common;

mod guest;
mod known;
mod states;
mod tracer;
mod verdicts;

use common::{Output, Sandbox};

/// Runs `faultblk app` with one guest, and checks that it leaves no scratch file.
#[track_caller]
fn app(dir: &Sandbox, args: &[&str]) -> Output {
    let output = dir.faultblk(&[&["app", "--jobs", "1"], args].concat());
    assert_nothing_left(dir);
    output
}

#[track_caller]
fn assert_nothing_left(dir: &Sandbox) {
    let left: Vec<_> = dir.path("tmp").read_dir().unwrap().collect();
    assert!(left.is_empty(), "{left:?}");
}

fn report(output: &Output) -> serde_json::Value {
    serde_json::from_str(&output.stdout).unwrap()
}
