//! For build scripts: builds a program of this workspace, so that the crate can embed it.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;

/// Builds `package` with `profile` and `more` options, and names the result in `$EMBEDDED`.
pub(crate) fn build(package: &str, profile: &str, target: &str, more: &[&str], sources: &[&str]) {
    let variable = |name| env::var_os(name).unwrap_or_else(|| panic!("cargo sets {name}"));
    for source in sources {
        println!("cargo::rerun-if-changed={source}");
    }
    // OUT_DIR is PROFILE/build/PACKAGE/out. Building beside PACKAGE lets clippy and the compiler,
    // which are given different PACKAGE folders, share one build.
    let out = PathBuf::from(variable("OUT_DIR"));
    let folder = out
        .ancestors()
        .nth(2)
        .unwrap_or(&out)
        .join(format!("embedded-{profile}"));
    // Flags for the host's code, such as `target-cpu=native`, would break the guest. But a static
    // host program has no libraries to lend to the agent.
    let is_static = env::var("CARGO_CFG_TARGET_FEATURE").is_ok_and(|it| it.contains("crt-static"));
    let flags = if is_static && profile == "agent" {
        "-Ctarget-feature=+crt-static"
    } else {
        ""
    };
    let status = Command::new(variable("CARGO"))
        .args([
            "build",
            "--quiet",
            "--package",
            package,
            "--profile",
            profile,
        ])
        .args(more)
        .args(["--target", target, "--target-dir"])
        .arg(&folder)
        .env("CARGO_ENCODED_RUSTFLAGS", flags)
        .env_remove("RUSTC_WORKSPACE_WRAPPER")
        .env_remove("CARGO_BUILD_BUILD_DIR")
        .status();
    assert!(
        status.expect("cargo can be run").success(),
        "{package} did not build"
    );

    let (built, copy) = (
        Path::new(target).join(profile).join(package),
        out.join(package),
    );
    std::fs::copy(folder.join(built), &copy).expect("the program can be copied");
    println!("cargo::rustc-env=EMBEDDED={}", copy.display());
}
