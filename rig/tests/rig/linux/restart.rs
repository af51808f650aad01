//! The daemon is killed at random moments while Linux verifies its writes. `ci/kills` runs this
//! for longer, by setting these variables:
//!
//! - `KILLS`: how many;
//! - `KILL_SEED`: the seed of their moments and of the delays;
//! - `KILL_DAEMON`: another `faultblkd` to test.

use std::env;
use std::time::{Duration, Instant};

use rand_chacha::ChaCha8Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};
use rustix::process::Signal;

use super::{boot, guest};
use crate::common::{Background, Sandbox, wait_until};
use crate::{stats, words};

const WRITERS: usize = 4;
const WRITE_SIZE: u64 = 8192;
/// A writer that verifies nothing for this long has lost a request.
const STALL: Duration = Duration::from_secs(120);

/// Each writer has two areas. It stores fresh data in one, past the page cache, and then reads
/// both back, so a write that is repeated from a reused buffer shows. They go on until a line is
/// typed.
const VERIFIED_WRITES: &str = r#"
    writer() {
        area=0
        head -c 262144 /dev/zero > /tmp/$1
        until [ -e /tmp/stop ]; do
            dd if=/dev/urandom of=/tmp/$1 bs=128k seek=$area count=1 conv=notrunc status=none
            dd if=/tmp/$1 of=/dev/vda bs=8k skip=$((area * 16)) seek=$(($1 * 32 + area * 16)) \
                count=16 oflag=direct conv=fsync status=none &&
                dd if=/dev/vda bs=256k skip=$1 count=1 iflag=direct status=none |
                cmp - /tmp/$1 || { echo BAD; return; }
            echo verified $1
            area=$((1 - area))
        done
    }
    until [ -e /dev/vda ]; do sleep 0.05; done
    echo packed=$(cut -c35 /sys/block/vda/device/features)
    echo "write through" > /sys/block/vda/cache_type
    for number in 0 1 2 3; do writer $number & done
    read -r _; touch /tmp/stop; wait
    cat /tmp/0 /tmp/1 /tmp/2 /tmp/3 | cmp -n 1048576 - /dev/vda || echo BAD
    ! dmesg | grep -E 'I/O error|not a head'"#;

fn number(variable: &str, default: u64) -> u64 {
    env::var(variable).map_or(default, |value| value.parse().expect(variable))
}

fn start_daemon(dir: &Sandbox, seed: u64) -> Background {
    let mut command = match env::var_os("KILL_DAEMON") {
        Some(program) => dir.program(program),
        None => {
            let mut command = dir.command();
            command.arg("serve");
            command
        }
    };
    let options = format!(
        "--blk-file disk.img --socket-path disk.sock --control ctl.sock --volatile-cache \
         --seed {seed} --fault delay,op=write,p=0.1,time=60ms,jitter=50ms"
    );
    let mut daemon = Background::start(command.args(words(&options)));
    daemon.wait_for("serving");
    daemon
}

/// Waits until every writer has verified another round, and fails if one cannot.
fn await_progress(qemu: &Background, kills: u64) {
    let rounds = |printed: &str, writer| printed.matches(&format!("verified {writer}")).count();
    let (before, start) = (qemu.stdout(), Instant::now());
    wait_until("verified writes", || {
        let now = qemu.stdout();
        let is_broken = now.contains("BAD") || now.contains("not a head");
        assert!(
            !is_broken,
            "wrong data or a wrong answer after {kills} kills"
        );
        assert!(
            start.elapsed() < STALL,
            "the disk hangs after {kills} kills"
        );
        (0..WRITERS).all(|writer| rounds(&now, writer) > rounds(&before, writer))
    });
}

#[test]
fn linux_loses_nothing_when_the_daemon_is_killed_on_a_split_ring() {
    kill_at_random_moments(false);
}

#[test]
fn linux_loses_nothing_when_the_daemon_is_killed_on_a_packed_ring() {
    kill_at_random_moments(true);
}

fn kill_at_random_moments(is_packed: bool) {
    let (kills, seed) = (number("KILLS", 5), number("KILL_SEED", 1));
    // Without indirect descriptors, a request that is wrongly repeated reaches reused buffers.
    let properties = if is_packed {
        ",packed=on"
    } else {
        ",indirect_desc=off"
    };
    let mut random = ChaCha8Rng::seed_from_u64(seed);
    let dir = guest(VERIFIED_WRITES);
    let mut daemon = start_daemon(&dir, seed);
    let mut qemu = boot(&dir, properties);
    qemu.wait_for(&format!("packed={}", u8::from(is_packed)));
    for kill in 0..kills {
        // Every other daemon may die as soon as it has started, in the middle of recovering.
        if kill % 2 == 0 {
            await_progress(&qemu, kill);
        }
        std::thread::sleep(Duration::from_micros(random.next_u64() % 300_000));
        daemon.signal(if kill % 5 == 4 {
            Signal::TERM
        } else {
            Signal::KILL
        });
        daemon.wait();
        daemon = start_daemon(&dir, seed + kill + 1);
    }
    await_progress(&qemu, kills);
    await_progress(&qemu, kills);

    // The guest's writeback=0 has reached this daemon, so only writes in flight are at risk.
    let at_risk = stats(&dir)["volatile_bytes"].as_u64().unwrap();
    assert!(at_risk <= WRITERS as u64 * WRITE_SIZE, "{at_risk} bytes");
    qemu.send("\n");
    let output = qemu.wait().expect(0).says("guest exit 0");
    assert!(!output.stdout.contains("BAD"), "{output:?}");
    let rounds = output.stdout.matches("verified").count();
    println!("{kills} kills, {rounds} verified rounds of 16 writes, nothing lost");
}
