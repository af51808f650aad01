//! For build scripts: builds a program of this workspace, so that the crate can embed it.

use std::env;
use std::path::PathBuf;
use std::process::Command;

/// Builds `programs` with `profile` and `more` options, and names each in `$EMBEDDED_PROGRAM`. The
/// first has the name of their package.
pub(crate) fn build(
    programs: &[&str],
    profile: &str,
    target: &str,
    more: &[&str],
    sources: &[&str],
) {
    let package = programs[0];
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

    for program in programs {
        let (built, copy) = (folder.join(target).join(profile), out.join(program));
        std::fs::copy(built.join(program), &copy).expect("the program can be copied");
        println!("cargo::rustc-env=EMBEDDED_{program}={}", copy.display());
    }
}
