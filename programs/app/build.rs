//! Builds the agent, which `src/template.rs` embeds.

#[path = "../../host/embed.rs"]
mod embed;

fn main() {
    let sources = ["../agent", "../trace", "../../host", "../../Cargo.lock"];
    let target = std::env::var("TARGET").expect("cargo sets TARGET");
    embed::build("faultblk-agent", "agent", &target, &[], &sources);
}
