//! Builds the guest kernel, which `src/guest.rs` embeds so that `faultblk` works on its own.

#[path = "../host/embed.rs"]
mod embed;

fn main() {
    let sources = [
        "../guest-kernel",
        "../fs-core/src",
        "../units/src",
        "../Cargo.toml",
    ];
    let (target, features) = ("x86_64-unknown-linux-gnu", ["--features", "kernel"]);
    embed::build(&["guest-kernel"], "guest", target, &features, &sources);
}
