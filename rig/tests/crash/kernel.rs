//! Somebody else's kernel, typed at through its console. Our guest plays that part, under a plain
//! QEMU command, and its mount options plant the bugs.

use serde_json::Value;

use crate::common::Sandbox;
use crate::{causes, explore, groups, number, shell, text};

const SCRIPT: &str = "# One commit each.\nmkdir d\n\necho hello >> a\n";
const QUICK: &str = "--cache write-through --tear none --jobs 2";
const RECORD: &str = "--base fs.img --script work.sh";

/// A student's folder: a kernel, an image that holds `/a` and `/old`, and `make qemu`.
fn course() -> Sandbox {
    let dir = Sandbox::new();
    dir.script("fs.img", "touch a; echo kept > old", &[])
        .expect(0);
    std::fs::copy(env!("EMBEDDED_guest-kernel"), dir.path("kernel")).unwrap();
    dir.write("work.sh", SCRIPT);
    dir.write("Makefile", format!("qemu:\n\t{} -smp 2\n", qemu("")));
    dir
}

fn qemu(append: &str) -> String {
    format!(
        "qemu-system-x86_64 -machine q35 -m 64M -nodefaults -display none -serial stdio \
         -kernel kernel -append '{append}' -drive file=fs.img,if=virtio,format=raw"
    )
}

/// Runs `faultblk crash OPTIONS -- COMMAND`, and gives its report.
#[track_caller]
fn explore_kernel(dir: &Sandbox, options: &str, command: &str, status: i32) -> Value {
    let line = format!("faultblk crash {options} {QUICK} --json -- {command}");
    serde_json::from_str(&shell(dir, &line).expect(status).stdout).unwrap()
}

/// The row called `name` of the first failure's example.
fn fact<'a>(report: &'a Value, name: &str) -> &'a str {
    let facts = groups(report)[0]["example"]["facts"].as_array().unwrap();
    text(&facts.iter().find(|fact| fact[0] == name).unwrap()[1])
}

#[test]
fn a_sound_kernel_passes_and_fails_once_its_recovery_is_taken_away() {
    let dir = course();
    let image = std::fs::read(dir.path("fs.img")).unwrap();
    let options = format!("{RECORD} --observe 'cat a' --observe ls --strict --out sound");
    let report = explore_kernel(&dir, &options, "make qemu", 0);
    assert!(
        report["exhaustive"] == true && number(&report["disks"]) > 8,
        "{report}"
    );
    let recovery = text(&report["checked"]["recovery"]);
    assert!(
        recovery.contains("your kernel") && recovery.contains("fsck"),
        "{recovery}"
    );
    assert!(std::fs::read(dir.path("fs.img")).unwrap() == image);

    // Mounted read-only, the guest replays its log in memory and leaves the disk as it is.
    for shard in 1..=2 {
        let line = format!(
            "faultblk crash --recording sound/recording {QUICK} --shard {shard}/2 -- {}",
            qemu("mount=ro")
        );
        assert!(shell(&dir, &line).code < 2);
    }
    let merged = explore(&dir, "merge crash-out-1 crash-out-2", 1);
    assert_eq!(merged["states"], report["states"]);
    assert!(
        causes(&merged)
            .iter()
            .all(|cause| cause.starts_with("fsck finds")),
        "{merged}"
    );
    assert!(fact(&merged, "log").contains("committed transaction"));
    assert!(fact(&merged, "header").starts_with("at the cut: a commit of "));
    let writes = fact(&merged, "writes");
    let place = |text| {
        writes
            .find(text)
            .unwrap_or_else(|| panic!("no {text} in {writes}"))
    };
    let order = [
        "log blocks 1-",
        "log header: a commit",
        "the power is cut",
        "log header: empty",
    ];
    assert!(order.map(place).is_sorted(), "{writes}");
}

#[test]
fn the_kernels_own_recovery_is_cut_too() {
    let dir = course();
    dir.write("work.sh", "mkdir d\n");
    let record = format!(
        "faultblk crash {RECORD} --max-states 1 --out sound -- {}",
        qemu("")
    );
    shell(&dir, &record).expect(0);
    // This recovery does not flush the blocks that it installs before it empties the header.
    let crash = |options: &str| {
        let input = "--recording sound/recording --tear none --max-states 14";
        shell(
            &dir,
            &format!(
                "faultblk crash {input} {options} -- {}",
                qemu("mount=noflush")
            ),
        )
    };
    crash("--recovery-crashes 0")
        .expect(0)
        .says("a second crash, during recovery");
    let report = serde_json::from_str(&crash("--json").expect(1).stdout).unwrap();
    assert_eq!(causes(&report), ["a crash during recovery does damage"]);
    assert!(fact(&report, "cut").ends_with("and again in the recovery"));
    assert!(fact(&report, "writes").contains("(lost)"), "{report}");
    let command = text(&groups(&report)[0]["example"]["command"]);
    shell(&dir, command).expect(1).says(causes(&report)[0]);
}

#[test]
fn a_leak_that_the_recovery_leaves_fails_unless_orphans_are_allowed() {
    let dir = course();
    dir.write("work.sh", "mkdir d\ncd d\nrmdir ../d\n");
    // Our guest reclaims an orphan, unless it mounts read-only.
    explore_kernel(
        &dir,
        &format!("{RECORD} --max-states 8 --out sound"),
        &qemu(""),
        0,
    );
    let (input, leaky) = ("--recording sound/recording", qemu("mount=ro"));
    let log = faultblkd::writelog::Reader::open(dir.path("sound/recording/writes.log")).unwrap();
    let last_prompt = log
        .flatten()
        .filter(|entry| entry.mark.is_some())
        .last()
        .unwrap();
    let options = format!("{input} --state at{}", last_prompt.index + 1);
    let report = explore_kernel(&dir, &options, &leaky, 1);
    assert_eq!(report["cause"], "an inode is leaked");
    let detail = text(&report["example"]["detail"]);
    assert!(
        detail.contains("once /d") && detail.contains("--allow-orphans"),
        "{detail}"
    );
    let report = explore_kernel(&dir, &format!("{options} --allow-orphans"), &leaky, 0);
    assert!(report["checked"].to_string().contains("--allow-orphans"));
}

#[test]
fn a_kernel_without_a_log_is_convicted_with_the_line_the_blocks_and_the_console() {
    let dir = course();
    dir.write("work.sh", "\nrm old\n");
    let report = explore_kernel(&dir, RECORD, &qemu("mount=nolog"), 1);
    assert_eq!(fact(&report, "cut"), "during line 2, `rm old`");
    assert!(fact(&report, "console").contains("faultblk guest"));
    assert_eq!(fact(&report, "header"), "at the cut: empty");
    let blocks = text(&groups(&report)[0]["example"]["explanation"]);
    assert!(
        ["inode", "bitmap", "data block"]
            .iter()
            .any(|region| blocks.contains(region)),
        "{blocks}"
    );

    let command = text(&groups(&report)[0]["example"]["command"]);
    shell(&dir, command).expect(1).says(causes(&report)[0]);
    let save = command.replace(" -- ", " --save again.img -- ");
    shell(
        &dir,
        &format!("{save} && cmp again.img crash-out/failure-1.img"),
    )
    .expect(0);
    let (state, _) = command.split_once(" -- ").unwrap();
    shell(&dir, state).expect(2).says("give its QEMU command");

    // The state takes the place of the student's image, which the kernel must not write.
    let image = std::fs::read(dir.path("fs.img")).unwrap();
    dir.write("look.sh", "echo > new; echo has booted");
    let boot = format!("{state} --boot -- {} -initrd look.sh", qemu(""));
    shell(&dir, &boot).says("has booted");
    assert!(std::fs::read(dir.path("fs.img")).unwrap() == image);
}

#[test]
fn data_that_stays_in_the_cache_is_found_by_what_was_observed() {
    let dir = course();
    let lazy = qemu("mount=lazy");
    let line = format!("faultblk crash {RECORD} --observe 'cat a' -- {lazy}");
    shell(&dir, &line)
        .expect(2)
        .says("no line of the script wrote to the disk, though");

    dir.write("work.sh", "mkdir d\nsync\n\necho hello >> a\n");
    let report = explore_kernel(
        &dir,
        &format!("{RECORD} --observe 'cat a' --no-fsck"),
        &lazy,
        1,
    );
    assert_eq!(
        causes(&report),
        ["after a cut at a prompt, `cat a` prints something else"]
    );
    assert_eq!(
        fact(&report, "cut"),
        "at the prompt after line 4, `echo hello >> a`"
    );
    let detail = text(&groups(&report)[0]["example"]["detail"]);
    assert!(
        detail.contains(r#"printed "hello\n""#) && detail.ends_with("prints nothing"),
        "{detail}"
    );
}

#[test]
fn a_file_that_the_line_does_not_change_must_be_intact() {
    let dir = course();
    // The first line's bytes are never flushed, so a cut during the second can still lose them.
    dir.write(
        "work.sh",
        "echo KEPT | patch old 0\necho TWIN | patch twin 0\n",
    );
    dir.script("fs.img", "cp old twin", &[]).expect(0);
    let command = qemu("mount=nolog,noflush");
    for (options, cause) in [
        (
            "",
            "a file is damaged that the line in progress does not change",
        ),
        (
            "--no-fsck --observe 'cat old'",
            "though the line in progress does not change it",
        ),
    ] {
        let line = format!("faultblk crash {RECORD} --tear none {options} -- {command}");
        shell(&dir, &line).expect(1).says(cause);
    }
}

#[test]
fn a_small_budget_goes_to_the_prompts_first() {
    let dir = course();
    dir.write("work.sh", "mkdir b c d\nmkdir e f g\n");
    let check = "--check 'echo {mark} >> marks' --max-states 10";
    explore_kernel(&dir, &format!("{RECORD} {check}"), &qemu(""), 0);
    let marks = std::fs::read_to_string(dir.path("marks")).unwrap();
    assert!(
        ["booted", "done: mkdir b", "done: mkdir e"]
            .iter()
            .all(|mark| marks.contains(mark)),
        "{marks}"
    );
}

#[test]
fn rewriting_a_file_is_no_failure_and_the_check_runs_last() {
    let dir = course();
    dir.write("work.sh", "echo kept > old\n");
    // The check sees the disk after the kernel's recovery, so the log's header counts no block.
    let check = "--check 'cmp -n 4 -i 2048:0 {} /dev/zero && echo {mark} >> marks'";
    let report = explore_kernel(
        &dir,
        &format!("{RECORD} --observe 'cat old' {check}"),
        &qemu(""),
        0,
    );
    assert!(text(&report["doubts"][0]).contains("never changed what --observe prints"));
    let marks = std::fs::read_to_string(dir.path("marks")).unwrap();
    assert!(
        marks.contains("\necho kept > old\n") && marks.contains("done: echo"),
        "{marks}"
    );

    let options = format!("{RECORD} --check false --max-states 1");
    assert_eq!(
        causes(&explore_kernel(&dir, &options, &qemu(""), 1)),
        ["the check exits with 1"]
    );
}

#[test]
fn a_run_that_tests_nothing_is_refused() {
    let dir = course();
    std::fs::copy(dir.path("fs.img"), dir.path("other.img")).unwrap();
    let plain = qemu("");
    for (script, options, command, message) in [
        (
            "mkdri d\ncat a",
            RECORD,
            &plain,
            "`mkdri d` printed \"sh: mkdri: no such command",
        ),
        (
            "mkdir d",
            "--base other.img --script work.sh",
            &plain,
            "does not attach other.img",
        ),
        (
            "mkdir d",
            &format!("{RECORD} --observe 'bench ms=1'"),
            &plain,
            "something else each time",
        ),
        (
            "mkdir d\npoweroff",
            RECORD,
            &plain,
            "line 2, `poweroff` failed before any crash",
        ),
        (
            "mkdir d",
            RECORD,
            &format!("{plain} -machine hpet=off"),
            "kernel panicked at",
        ),
        (
            "cat a",
            RECORD,
            &plain.replace("if=virtio", "if=ide"),
            "attaches fs.img as IDE",
        ),
        (
            "mkdir d",
            &format!("{RECORD} --durable call"),
            &plain,
            "--durable cannot be used",
        ),
        ("mkdir d &", RECORD, &plain, "would go on running"),
        ("mkdir d", "--script work.sh", &plain, "--base"),
    ] {
        dir.write("work.sh", script);
        let line = format!("faultblk crash {options} -- {command}");
        shell(&dir, &line).expect(2).says(message);
    }
}
