//! Builds the agent's two programs, which `src/template.rs` and `src/sandbox.rs` embed.

#[path = "../../host/embed.rs"]
mod embed;

fn main() {
    let sources = [
        "../agent",
        "../model",
        "../trace",
        "../../host",
        "../../Cargo.lock",
    ];
    let target = std::env::var("TARGET").expect("cargo sets TARGET");
    embed::build(
        &["faultblk-agent", "faultblk-sandbox"],
        "agent",
        &target,
        &["--features", "python"],
        &sources,
    );
}
