//! The forms of the report, and the joining of shards.

use super::*;

/// Runs `options` whole and as three shards under GNU parallel. All that they write must agree.
#[track_caller]
fn assert_shards_agree(dir: &Sandbox, options: &str) {
    let mut whole = explore(dir, &format!("{options} --out result"), 1);
    dir.write(
        "shard",
        format!("faultblk crash {options} --shard $1/3 --out shard-$1"),
    );
    shell(dir, "mv result whole; HOME=$PWD parallel --will-cite sh shard ::: 1 2 3 >/dev/null; rm -rf .parallel").expect(0);
    let mut merged = explore(dir, "merge shard-3 shard-1 shard-2 --out result", 1);
    let share: Value =
        serde_json::from_slice(&std::fs::read(dir.path("shard-1/report.json")).unwrap()).unwrap();
    assert!((1..number(&whole["disks"]) * 2 / 3).contains(&number(&share["disks"])));
    (whole["seconds"], merged["seconds"]) = (0.into(), 0.into());
    assert_eq!(merged, whole);
    shell(dir, "diff -r -x 'report.*' -x junit.xml whole result").expect(0);
    assert_reproduces(dir, &merged);
    shell(dir, "rm -r whole result").expect(0);
}

#[test]
fn shards_under_gnu_parallel_give_the_unsharded_result() {
    let dir = Sandbox::new();
    dir.write(
        "script",
        "mkdir d\necho hello > d/a\nln d/a b\ngen c 20K 1\nrm d/a\n",
    );
    assert_shards_agree(
        &dir,
        "--script script --format ufs-log --mount noflush --tear byte --max-states 2000",
    );
    assert_shards_agree(&dir, "--sequences 1 --mount noflush --max-states 200");
    // More causes than get an example.
    let input = hand_made_log(&dir, 512, &["1=a", "2=bc", "mark", "4=d", "5=e"]);
    assert_shards_agree(
        &dir,
        &format!("{input} --check 'tr -s a-z <{{}} | tr -dc a-z; false'"),
    );
}

#[test]
fn shards_that_do_not_belong_together_are_refused() {
    let dir = Sandbox::new();
    let run = |fill, options| {
        explore(
            &dir,
            &format!(
                "{} --check true {options}",
                hand_made_log(&dir, 512, &[fill])
            ),
            0,
        )
    };
    run("1=a", "--shard 1/2");
    run("1=a", "--shard 2/2");
    run("1=a", "--shard 2/2 --seed 9 --out seed");
    run("1=b", "--shard 2/2 --out writes");
    run("1=a", "--out whole");
    assert_eq!(
        explore(&dir, "merge crash-out-1 crash-out-2", 0)["states"],
        2
    );
    for (rest, message) in [
        ("", "shard 2/2 is missing"),
        ("crash-out-1", "given twice"),
        ("seed", "different options"),
        ("writes", "different writes"),
        ("whole", "not from a run with --shard"),
        ("nowhere", "cannot use nowhere/report.json"),
        ("crash-out-2 --out crash-out-2", "is an input"),
    ] {
        shell(&dir, &format!("faultblk crash merge crash-out-1 {rest}"))
            .expect(2)
            .says(message);
    }
}

#[test]
fn text_from_a_log_or_a_check_stays_text() {
    let dir = Sandbox::new();
    let input = hand_made_log(&dir, 512, &["1=a", "<script>'\"&\x1b[2J]]>", "2=b"]);
    let output = shell(
        &dir,
        &format!("faultblk crash {input} --check 'echo {{mark}}; test -z {{mark}}'"),
    )
    .expect(1);
    assert!(!output.stdout.contains('\x1b'));
    output
        .says("FAILED in 4 of 6 crash states, with 1 cause")
        .says("Coverage: exhaustive");
    for name in ["report.html", "junit.xml"] {
        let page = std::fs::read_to_string(dir.path("crash-out").join(name)).unwrap();
        assert!(
            page.contains("&lt;script&gt;") && page.contains("&quot;&amp;"),
            "{page}"
        );
        assert!(
            ["<script", "\x1b", "]]>", "http:", "https:"]
                .iter()
                .all(|bad| !page.contains(bad)),
            "{page}"
        );
    }
    shell(
        &dir,
        "grep 'tests=\"1\" failures=\"1\"' crash-out/junit.xml",
    )
    .expect(0);
    shell(&dir, "grep 'href=\"#failure-1\"' crash-out/report.html").expect(0);

    explore(&dir, &format!("{input} --check true --out crash-out"), 0);
    shell(
        &dir,
        "grep 'tests=\"1\" failures=\"0\"' crash-out/junit.xml && ! ls crash-out/*.img",
    )
    .expect(0);
}
