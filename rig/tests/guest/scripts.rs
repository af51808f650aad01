//! How a script is read, and how it ends.

use crate::common::Sandbox;
use crate::{IMAGE, assert_clean, session};

#[test]
fn the_status_reaches_the_host() {
    let dir = Sandbox::new();
    for (script, status, printed) in [
        ("echo a; exit 42; echo b", 42, "a\n"),
        (
            "true\n\nfalse\necho b",
            1,
            "sh: line 3 failed with status 1\n",
        ),
        (
            "(exit 5) &",
            5,
            "sh: a background job failed with status 5\n",
        ),
        (
            "mv a",
            2,
            "usage: mv OLD NEW\nsh: line 1 failed with status 2\n",
        ),
        (
            "vi",
            127,
            "sh: vi: no such command; try help\nsh: line 1 failed with status 127\n",
        ),
    ] {
        let output = dir.script(IMAGE, script, &[]);
        let output = output.expect(if status == 2 { 2 } else { 1 });
        assert_eq!(output.stdout, printed);
        assert!(
            output.stderr.contains(&format!("status {status}")),
            "{output:?}"
        );
    }
}

#[test]
fn a_malformed_script_runs_not_at_all() {
    let dir = Sandbox::new();
    let deep = format!("mkdir d\n{}", "(".repeat(100_000));
    let long = format!("mkdir d\n{}", "a|".repeat(1 << 20));
    for (script, message) in [
        (
            &b"mkdir d\necho 'open\n"[..],
            "line 2: this ' is never closed",
        ),
        (b"mkdir d\r\necho caf\xe9\r\n", "line 2: this is not UTF-8"),
        (
            deep.as_bytes(),
            "line 2: parentheses nest deeper than the limit of 32",
        ),
        (
            long.as_bytes(),
            "line 2: one statement has more than the limit",
        ),
    ] {
        dir.write("script", script);
        let output = dir.faultblk(&["run", "--image", IMAGE, "--script", "script"]);
        output.expect(2).says(message).says("status 2");
    }
    session(&dir, &[], "$ ls");
}

#[test]
fn the_deepest_nesting_and_a_long_script_run() {
    let nested = format!("{}echo deep > f{}\n", "(".repeat(32), ") 2> log".repeat(32));
    let script = nested + &"true & true\n".repeat(3000) + "cat f";
    let output = Sandbox::new().script(IMAGE, &script, &[]);
    assert_eq!(output.expect(0).stdout, "deep\n");
}

#[test]
fn a_script_saved_on_windows_runs() {
    let dir = Sandbox::new();
    let text = "\u{feff}# Notepad\r\necho café \\\r\n au lait > f\r\ncat f";
    dir.write(
        "script",
        text.encode_utf16()
            .flat_map(u16::to_le_bytes)
            .collect::<Vec<_>>(),
    );
    let output = dir.faultblk(&["run", "--image", IMAGE, "--script", "script"]);
    assert_eq!(output.expect(0).stdout, "café au lait\n");
}

#[test]
fn leaving_early_syncs_and_leaves_a_sound_volume() {
    for mount in ["lazy", "nolog"] {
        let dir = Sandbox::new();
        let script = "stress ops=100000 & sleep 30ms; gen f 20K 1; exit";
        let output = dir.script(IMAGE, script, &["--cpus", "2", "--mount", mount]);
        assert_eq!(output.expect(0).stdout, "");
        session(&dir, &[], "$ verify f 20K 1");
        assert_clean(&dir, IMAGE);
    }
}

#[test]
fn a_wrong_command_line_is_named() {
    let dir = Sandbox::new();
    dir.script(IMAGE, "", &["--append", "poll=maybe"])
        .expect(2)
        .says("poll=maybe: 'maybe' is");
    dir.script(IMAGE, "", &["--append", "mount=nolag"])
        .expect(2)
        .says("nolag");
}
