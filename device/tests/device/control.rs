//! The control socket, through the Rust client and as raw lines.

use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;

use faultblkd::{Client, Control, Event, Lose};
use serde_json::{Value, json};

use crate::driver::IOERR;
use crate::fixture::{Fixture, PATIENCE, filled, wait_until};

fn controlled() -> (Fixture, PathBuf) {
    let disk = crate::fixture::Scratch::new();
    let path = disk.socket.with_extension("ctl");
    (
        Fixture::on(disk, |config| config.faults.control = Some(path.clone())),
        path,
    )
}

struct Raw(BufReader<UnixStream>);

impl Raw {
    fn connect(path: &PathBuf) -> Self {
        let stream = UnixStream::connect(path).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        Self(BufReader::new(stream))
    }

    fn ask(&mut self, line: &str) -> Value {
        // The daemon may hang up before it has read a line that is too long.
        let _ = self.0.get_mut().write_all(format!("{line}\n").as_bytes());
        self.next()
    }

    fn next(&mut self) -> Value {
        serde_json::from_str(&(&mut self.0).lines().next().unwrap().unwrap()).unwrap()
    }
}

#[test]
fn a_client_can_do_all_that_a_handle_can() {
    let (device, path) = controlled();
    assert_eq!(path.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    let client = Client::connect(&path).unwrap();
    let events = Client::connect(&path).unwrap().subscribe().unwrap();
    let mut driver = device.disk.connect();

    let rule = client.add("ERROR, sectors=9").unwrap();
    assert_eq!(driver.read(9, 1), Err(IOERR));
    assert_eq!(
        client.list().unwrap()[0].to_string(),
        "rule 1 (error,sectors=9): picked 1, fired 1"
    );
    client.remove(rule.id).unwrap();
    assert!(
        client
            .remove(rule.id)
            .unwrap_err()
            .to_string()
            .contains("no rule has the id 1")
    );
    assert!(
        client
            .add("dely")
            .unwrap_err()
            .to_string()
            .contains("did you mean \"delay\"")
    );
    assert!(
        client
            .mark("x")
            .unwrap_err()
            .to_string()
            .contains("--record")
    );
    client.add("hang").unwrap();
    client.clear().unwrap();
    assert!(client.list().unwrap().is_empty());
    client.power_cut(Lose::All).unwrap();
    assert!(!client.stats().unwrap().powered);
    client.power_on().unwrap();
    assert!(driver.read(9, 1).is_ok());

    device.daemon.stop().unwrap();
    let (remote, local): (Vec<Event>, Vec<Event>) = (
        events.map(Result::unwrap).collect(),
        device.events.collect(),
    );
    assert_eq!((remote.len(), &remote), (5, &local));
    assert!(client.list().is_err() && !path.exists() && !device.disk.socket.exists());
}

#[test]
fn stats_count_what_happened() {
    let (device, mut driver) = Fixture::armed(&["delay,op=write,time=3ms", "error,op=read,nth=1"]);
    let sent = [0, 8, 16].map(|sector| {
        let chain = driver.frame(
            virtio_bindings::virtio_blk::VIRTIO_BLK_T_OUT,
            sector,
            &filled(1, 8),
            0,
        );
        driver.stage(&chain)
    });
    driver.publish();
    sent.into_iter().for_each(|sent| _ = driver.finish(sent));
    let _ = (driver.read(0, 1), driver.read(0, 2), driver.flush());
    let stats = device.stats();
    let counts =
        [stats.read, stats.write, stats.flush].map(|op| (op.requests, op.bytes, op.errors));
    assert_eq!(counts, [(2, 1024, 1), (3, 12288, 0), (1, 0, 0)]);
    assert!(3_000_000 <= stats.write.p50_ns && stats.write.p50_ns <= stats.write.max_ns);
    assert_eq!(
        (stats.faults, stats.max_depth, stats.mean_depth, stats.seed),
        (4, 3, 2.0, 1)
    );
}

/// Scripts depend on these exact names.
#[test]
fn the_json_is_as_documented() {
    let (device, path) = controlled();
    let (mut raw, mut events) = (Raw::connect(&path), Raw::connect(&path));
    assert_eq!(raw.ask(r#"{"command":"version"}"#)["ok"]["protocol"], 1);
    assert_eq!(events.ask(r#"{"command":"events"}"#), json!({"ok": null}));
    events
        .0
        .get_ref()
        .shutdown(std::net::Shutdown::Write)
        .unwrap();
    let added = json!({"id": 1, "rule": "tear,keep=512", "picked": 0, "fired": 0});
    assert_eq!(
        raw.ask(r#"{"command":"add","rule":"tear,keep=512"}"#),
        json!({"ok": added})
    );
    assert_eq!(
        raw.ask("\r\n{\"command\": \"list\"}\r"),
        json!({"ok": [added]})
    );

    let mut driver = device.disk.connect();
    driver.begin_write(8, &filled(1, 2));
    assert_eq!(events.next(), json!({"event": "connected"}));
    let fault = json!({
        "event": "fault", "id": 1, "rule": "tear,keep=512",
        "request": {"queue": 0, "op": "write", "sector": 8, "bytes": 1024},
        "effect": "torn, first 512 bytes kept", "tear": {"pattern": "prefix", "bytes": 512},
    });
    assert_eq!(events.next(), fault);
    let cut = json!({"event": "power-cut", "rule": 1, "lose": "random", "sectors_at_risk": 0, "sectors_lost": 0});
    assert_eq!(events.next(), cut);
    assert_eq!(raw.ask(r#"{"command":"power-on"}"#), json!({"ok": null}));
    assert_eq!(
        raw.ask(r#"{"command":"power-cut","lose":"all"}"#)["ok"]["lose"],
        "all"
    );
    assert_eq!(raw.ask(r#"{"command":"stats"}"#)["ok"]["power_cuts"], 2);
}

#[test]
fn bad_and_excessive_input_is_refused_and_harms_no_other_client() {
    let (device, path) = controlled();
    let mut stalled = UnixStream::connect(&path).unwrap();
    stalled.write_all(b"{\"comm").unwrap();
    let mut raw = Raw::connect(&path);
    let (deep, long) = ("[".repeat(10_000), "x".repeat(1 << 20));
    for (line, complaint) in [
        ("stats", "not a command"),
        (r#"{"command":"stat"}"#, "`stats`"),
        (r#"{"command":"remove"}"#, "missing field `id`"),
        (r#"{"command":"clear","id":1}"#, "unknown field `id`"),
        (&format!(r#"{{"rule":{deep}"#), "not a command"),
        (
            &format!(r#"{{"command":"add","rule":"{deep}"}}"#),
            "at most 1024 bytes",
        ),
        (&long, "at most 16384 bytes"),
    ] {
        let reply = raw.ask(line);
        assert!(
            reply["error"].as_str().unwrap().contains(complaint),
            "{reply}"
        );
    }

    let crowd: Vec<_> = (0..70).map(|_| Client::connect(&path).unwrap()).collect();
    assert!(
        crowd[69]
            .list()
            .unwrap_err()
            .to_string()
            .contains("at most 64 clients")
    );
    (0..1024).for_each(|_| _ = device.handle.add("hang").unwrap());
    assert!(
        crowd[0]
            .add("hang")
            .unwrap_err()
            .to_string()
            .contains("at most 1024 rules")
    );
    drop(crowd);
    wait_until("there is room again", || {
        Client::connect(&path).unwrap().list().is_ok()
    });
}
