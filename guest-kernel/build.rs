//! Links the kernel as a bare ELF, so that the host's own Rust target can build it.

fn main() {
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/src/kernel/platform/kernel.ld");
    println!("cargo::rerun-if-changed={script}");
    for argument in [
        "-nostartfiles",
        "-nostdlib",
        "-static",
        "-no-pie",
        "-Wl,--build-id=none,-z,norelro",
        "-T",
        script,
    ] {
        println!("cargo::rustc-link-arg-bins={argument}");
    }
}
