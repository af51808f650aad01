//! The agent on the host, where it must do nothing.

use std::process::Command;

#[test]
fn outside_its_guest_the_agent_refuses_every_use() {
    for (words, refusal) in [
        (
            &[][..],
            "the agent runs only as the first process of its guest",
        ),
        (&["mark", "--", "-1"], "mark works only inside a guest"),
        (&["app"], "the only command is `faultblk mark TEXT`"),
    ] {
        let mut agent = Command::new(env!("CARGO_BIN_EXE_faultblk-agent"));
        let output = agent
            .args(words)
            .env("PATH", "/faultblk/bin")
            .output()
            .unwrap();
        let message = String::from_utf8_lossy(&output.stderr);
        assert!(
            output.status.code() == Some(2) && message.contains(refusal),
            "{message}"
        );
    }
}
