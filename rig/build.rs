//! Builds the guest kernel, which `src/guest.rs` embeds so that `faultblk` works on its own.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

const TARGET: &str = "x86_64-unknown-linux-gnu";

fn main() {
    let variable = |name| env::var_os(name).unwrap_or_else(|| panic!("cargo sets {name}"));
    let workspace = Path::new(&variable("CARGO_MANIFEST_DIR")).join("..");
    for input in ["fs-core/src", "guest-kernel", "units/src", "Cargo.toml"] {
        println!(
            "cargo::rerun-if-changed={}",
            workspace.join(input).display()
        );
    }

    // OUT_DIR is PROFILE/build/PACKAGE/out. Building beside PACKAGE lets clippy and the compiler,
    // which are given different PACKAGE folders, share one kernel.
    let out = PathBuf::from(variable("OUT_DIR"));
    let target_dir = out
        .ancestors()
        .nth(2)
        .unwrap_or(&out)
        .join("faultblk-guest");
    let status = Command::new(variable("CARGO"))
        .current_dir(&workspace)
        .args(["build", "--quiet", "--package", "guest-kernel"])
        .args(["--features", "kernel", "--profile", "guest"])
        .args(["--target", TARGET, "--target-dir"])
        .arg(&target_dir)
        // What was meant for the host's code, such as `target-cpu=native`, would break the guest.
        .env("CARGO_ENCODED_RUSTFLAGS", "")
        .env_remove("RUSTC_WORKSPACE_WRAPPER")
        .env_remove("CARGO_BUILD_BUILD_DIR")
        .status()
        .expect("cargo can be run");
    assert!(status.success(), "the guest kernel did not build");

    let kernel = target_dir.join(TARGET).join("guest/guest-kernel");
    let copy = out.join("guest-kernel");
    std::fs::copy(kernel, &copy).expect("the guest kernel can be copied");
    println!("cargo::rustc-env=GUEST_KERNEL={}", copy.display());
}
