//! `faultblk ctl` against a device with a live guest.

use faultblkd::writelog::Reader;

use crate::common::{Background, Sandbox};
use crate::{stats, words};

#[test]
fn a_running_guest_is_steered_through_every_command() {
    let dir = Sandbox::new();
    let run = "run --image a.img --control ctl.sock --record log --volatile-cache --on-cut keep";
    let mut rig = Background::start(dir.command().args(words(run)));
    rig.send("gen f 5000 1; gen g 5000 2; cksum f\n");
    rig.wait_for(" 5000 f");
    let mut events = Background::start(dir.command().args(words("ctl ctl.sock events --json")));
    events.wait_for("listening");
    let ctl = |line: &str| dir.faultblk(&[&["ctl", "ctl.sock"], &words(line)[..]].concat());

    let id = ctl("add delay,op=flush,time=1ms").expect(0).stdout;
    ctl("add dealy").expect(2).says("delay");
    rig.send("mv f h; cksum h\n");
    rig.wait_for(" 5000 h");
    events.wait_for("delay");
    let rules = ctl("list --json").expect(0).stdout;
    let rules: serde_json::Value = serde_json::from_str(&rules).unwrap();
    assert!(rules[0]["fired"].as_u64() > Some(0), "{rules}");
    ctl(&format!("remove {id}")).expect(0);
    ctl(&format!("remove {id}")).expect(2);
    ctl("add error").expect(0);
    ctl("clear").expect(0);
    assert_eq!(ctl("list").expect(0).stdout, "");

    ctl("stats --disk 0").expect(0).says("write");
    ctl("stats --disk 1").expect(2).says("disk 1");
    ctl("mark halfway").expect(0);
    ctl("power-cut --lose all").expect(0);
    assert_eq!(stats(&dir)["powered"], false);
    ctl("power-on").expect(0);
    assert!(stats(&dir)["write"]["bytes"].as_u64() > Some(10_000));
    rig.send("verify g 5000 2 && mv g i && poweroff\n");
    rig.wait().expect(0);
    events.wait().expect(0);

    let mut marks = Reader::open(dir.path("log"))
        .unwrap()
        .filter_map(|entry| entry.unwrap().mark);
    assert_eq!(marks.next().as_deref(), Some("halfway"));
    ctl("stats").expect(2).says("ctl.sock");
}
