//! Another system's log: stock xv6's.

use super::*;

#[test]
#[ignore = "needs XV6_IMAGES, a folder with stock xv6's image and write log"]
fn stock_xv6_needs_a_disk_with_no_cache() {
    let images = std::env::var_os("XV6_IMAGES").expect("XV6_IMAGES is not set");
    let dir = Sandbox::new();
    let unpack = r#"zcat "$IMAGES/stock-xv6-base.img.gz" >base.img && zcat "$IMAGES/stock-xv6.log.gz" >writes.log"#;
    finish(shell_command(&dir, unpack).env("IMAGES", images), b"").expect(0);
    let input = "--base base.img --log writes.log --max-states 5000";

    let report = explore(&dir, &format!("{input} --cache write-through"), 0);
    assert_eq!(
        (&report["writes"], &report["exhaustive"]),
        (&79.into(), &true.into())
    );
    let report = explore(&dir, &format!("{input} --cache volatile"), 1);
    assert_eq!(report["coverage"]["one_lost"]["complete"], true);
    assert_eq!(
        groups(&report)[0]["example"]["writes"]
            .as_array()
            .unwrap()
            .len(),
        1
    );
    assert_reproduces(&dir, &report);

    // An independent reader of the format finds 169 corrupt among these 459 states.
    let states = (1..=79_u32).flat_map(|point| {
        (point.saturating_sub(6)..point).map(move |lost| format!("at{point},lose{lost}\n"))
    });
    dir.write("states", states.collect::<String>());
    let each = shell(
        &dir,
        &format!("xargs -n 1 faultblk crash {input} --state <states"),
    )
    .stdout;
    assert_eq!(
        ["FAILED", "is sound"].map(|verdict| each.matches(verdict).count()),
        [169, 290]
    );
}
