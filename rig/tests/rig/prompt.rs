//! `--script` at the prompt of a guest that the user's own command boots.

use crate::common::Sandbox;
use crate::sector::{QEMU, Sector, run};

#[test]
fn each_line_is_typed_and_marked_under_make() {
    let dir = Sandbox::new();
    let makefile = format!(
        "qemu:\n\t@echo 'cc panic: $$ '\n\tqemu-system-x86_64 -cpu max -nic none -nographic \
         -kernel {} -drive file=fs.img,format=raw,if=virtio\n",
        env!("EMBEDDED_guest-kernel")
    );
    dir.write("Makefile", makefile);
    dir.write(
        "work",
        "# A comment\r\necho 'panic: no' > f\r\n\r\ncat f\r\nsync\r\n",
    );
    let output = run(
        &dir,
        "--image fs.img --script work --record log -- make qemu",
    );
    output.expect(0).says("\npanic: no");
    dir.assert_nothing_left();

    let log = String::from_utf8_lossy(&std::fs::read(dir.path("log")).unwrap()).into_owned();
    let marks = ["echo 'panic: no' > f", "cat f", "sync"].map(|line| log.find(line).unwrap());
    assert!(marks.is_sorted() && !log.contains("A comment"));
    dir.script("fs.img", "cat f", &[])
        .expect(0)
        .says("panic: no");
}

#[test]
fn a_panic_a_missing_prompt_or_a_reset_ends_the_run() {
    let dir = Sandbox::new();
    dir.write("work", "first\n");
    let booted = |prompt| Sector::new().print(prompt).read_line();
    for (guest, options, status, said) in [
        (
            booted("os: ").print("ok\nos: ").hang(),
            "--prompt os:",
            0,
            "ok\nos: ",
        ),
        (
            booted("$ ").print("\npanic: boom\n").hang(),
            "",
            1,
            "after `first`, the guest panicked; the console's last lines:\n  | $ \n  | panic: boom",
        ),
        (
            booted("$ ").print("\nbye\n"),
            "",
            1,
            "before the next prompt",
        ),
        (
            booted("login: "),
            "--prompt-timeout 1s",
            1,
            "while booting, the guest's prompt did not",
        ),
    ] {
        guest.save(&dir, "d.img");
        let output = run(
            &dir,
            &format!("--image d.img --script work {options} -- {QEMU}"),
        );
        output.expect(status).says(said);
        dir.assert_nothing_left();
    }
    let output = run(
        &dir,
        &format!("--image d.img --script work -- {QEMU} -kernel missing"),
    );
    output.expect(2).says("QEMU failed to start");
}
