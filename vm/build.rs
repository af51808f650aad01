//! Builds the shared object that `src/wrapper/stand_in.rs` embeds.

use std::env;
use std::path::PathBuf;
use std::process::Command;

const SOURCE: &str = "src/wrapper/preload.rs";

fn main() {
    println!("cargo::rerun-if-changed={SOURCE}");
    let variable = |name| env::var_os(name).unwrap_or_else(|| panic!("cargo sets {name}"));
    let object = PathBuf::from(variable("OUT_DIR")).join("preload.so");
    // Only glibc passes a program's arguments to constructors. An empty object is never loaded.
    if variable("CARGO_CFG_TARGET_ENV") != "gnu" {
        return std::fs::write(object, b"").expect("OUT_DIR can be written");
    }

    // Under `cargo clippy` the wrapper is clippy, which then checks this source too.
    let wrapper = env::var_os("RUSTC_WORKSPACE_WRAPPER").filter(|wrapper| !wrapper.is_empty());
    let mut words = wrapper.into_iter().chain([variable("RUSTC")]);
    let mut rustc = Command::new(words.next().expect("there is a compiler"));
    rustc
        .args(words)
        .args([SOURCE, "--edition=2024", "--crate-type=cdylib"]);
    rustc.args(["-Cpanic=abort", "-Copt-level=2", "-Clto", "-Cstrip=symbols"]);
    if let Some(linker) = env::var_os("RUSTC_LINKER") {
        rustc.arg(format!("-Clinker={}", linker.display()));
    }
    rustc.arg("--target").arg(variable("TARGET"));
    let status = rustc.arg("-o").arg(object).status();
    assert!(
        status.expect("rustc can be run").success(),
        "{SOURCE} did not build"
    );
}
