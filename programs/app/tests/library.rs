//! The library as its users call it, on a real guest.

use faultblk_app::{App, Config, Schedule};

fn gzip(options: &str) -> Config {
    let mut config = Config::new(format!("gzip {options} f"), "test -s f || gzip -t f.gz");
    config.setup = Some("seq 5000 > f".into());
    config.is_volume_chosen = true;
    config.schedules = vec![Schedule::Directories];
    config
}

#[test]
fn gzip_loses_a_file_unless_it_syncs() {
    let test = |options| App::new(gzip(options)).unwrap().test().unwrap();
    let (plain, synchronous) = (test(""), test("--synchronous"));
    assert!(plain.to_string().contains("never fsynced"), "{plain}");
    assert!(!plain.passed() && synchronous.passed(), "{synchronous}");
}

#[test]
fn a_token_ends_its_own_test() {
    let config = gzip("");
    let (cancel, app) = (config.cancel.clone(), App::new(config).unwrap());
    cancel.cancel();
    assert_eq!(app.test().err().unwrap().to_string(), "interrupted");
}

#[test]
fn natively_the_cause_is_among_the_calls() {
    let mut config = gzip("");
    config.native = true;
    let report = App::new(config).unwrap().test().unwrap();
    assert_eq!(
        report.groups[0].blame().unwrap().lost[0].call,
        "write(f.gz)"
    );
}
