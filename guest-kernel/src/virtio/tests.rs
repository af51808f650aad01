use super::fake::{DISK_BYTES, Fake, Response};
use super::{Driver, Error, Hardware, Operation, Options, Width};
use super::{feature, setup::register};
use crate::seeded;

const TIMEOUT: Error = Error::Timeout(10_000);

/// Every combination of the switches.
fn all_options() -> impl Iterator<Item = Options> {
    (0..16).map(|bits| Options {
        event_idx: bits & 1 != 0,
        indirect: bits & 2 != 0,
        poll: bits & 4 != 0,
        packed: bits & 8 != 0,
        ..Options::default()
    })
}

fn started(options: Options, responses: &[Response]) -> (Fake, Driver<Fake>) {
    let fake = Fake::new(16);
    fake.device().responses.extend(responses);
    let disk = fake.start(options).unwrap();
    (fake, disk)
}

fn read(disk: &Driver<Fake>, offset: u64, size: usize) -> Result<Vec<u8>, Error> {
    let mut bytes = vec![0xee; size];
    disk.read(&mut [(offset, &mut bytes)]).map(|()| bytes)
}

fn read_two(disk: &Driver<Fake>) -> Result<(), Error> {
    disk.read(&mut [(0, &mut [0; 512]), (512, &mut [0; 512])])
}

#[test]
fn batches_larger_than_the_ring_arrive_whole() {
    for options in all_options() {
        let (fake, disk) = started(options, &[]);
        let (mut data, mut back) = (vec![0; 100 << 10], vec![0; 100 << 10]);
        seeded::fill(1, 0, &mut data);
        let offsets = || (0..).step_by(1024);
        disk.write(&offsets().zip(data.chunks(1024)).collect::<Vec<_>>())
            .unwrap();
        disk.flush().unwrap();
        disk.read(&mut offsets().zip(back.chunks_mut(1024)).collect::<Vec<_>>())
            .unwrap();

        let device = fake.device();
        assert!(
            back == data && device.data.starts_with(&data),
            "{options:?}"
        );
        assert_eq!(device.flushes, 1);
        assert!(
            device.clock < 1_000_000_000,
            "a wake-up was lost with {options:?}"
        );
    }
}

#[test]
fn the_ring_indices_wrap() {
    for (packed, indirect, rounds) in [
        (false, true, 10_000),
        (true, true, 10_000),
        (true, false, 3000),
    ] {
        let (fake, disk) = started(
            Options {
                packed,
                indirect,
                ..Options::default()
            },
            &[],
        );
        for round in 1..=rounds {
            disk.write(&[(0, &[round as u8; 512][..]); 7]).unwrap();
            disk.flush().unwrap();
        }
        assert_eq!(read(&disk, 0, 512), Ok(vec![rounds as u8; 512]));
        assert!(fake.device().clock < 10_000_000_000, "a wake-up was lost");
    }
}

#[test]
fn a_batch_costs_one_kick_and_with_event_idx_one_interrupt() {
    for options in all_options() {
        let (_, disk) = started(options, &[]);
        disk.write(&[(0, &[1; 512][..]); 5]).unwrap();
        let counters = disk.counters();
        let interrupts = match options {
            Options { poll: true, .. } => 0,
            Options {
                event_idx: true, ..
            } => 1,
            _ => 5,
        };
        assert_eq!(
            (counters.requests[0], counters.kicks, counters.interrupts),
            (5, 1, interrupts)
        );
    }
}

#[test]
fn a_bad_answer_fails_only_its_own_request() {
    for (response, error) in [
        (Response::Status(1), Error::Io),
        (Response::Status(2), Error::Unsupported),
        (Response::Status(7), Error::BadStatus(7)),
        (Response::NoStatus, Error::BadStatus(0xff)),
        (Response::Length(0), Error::BadLength(0)),
        (Response::Length(257), Error::BadLength(257)),
        (Response::Length(u32::MAX), Error::BadLength(u32::MAX)),
    ] {
        for options in all_options() {
            // The first request leaves a good status in the slot that the second reuses.
            let (_, disk) = started(options, &[Response::Normal, response]);
            let results = [(); 3].map(|()| read(&disk, 0, 512).map(drop));
            assert_eq!(results, [Ok(()), Err(error), Ok(())]);
        }
    }
}

#[test]
fn a_read_whose_length_counts_only_the_status_is_accepted() {
    let (_, disk) = started(Options::default(), &[Response::Length(1)]);
    assert_eq!(read(&disk, 0, 512), Ok(vec![0; 512]));
}

#[test]
fn a_broken_ring_stops_the_queue_and_frees_nothing_in_flight() {
    let direct = Options {
        indirect: false,
        packed: false,
        ..Options::default()
    };
    for (responses, error) in [
        ([Response::Hold, Response::Head(9)], Error::BadDescriptor(9)),
        ([Response::Hold, Response::Head(4)], Error::BadDescriptor(4)),
        (
            [Response::Hold, Response::Head(u32::MAX)],
            Error::BadDescriptor(u32::MAX),
        ),
        ([Response::Hold, Response::Twice], Error::BadDescriptor(3)),
        ([Response::Twice, Response::Twice], Error::BadIndex),
    ] {
        let (fake, disk) = started(direct, &responses);
        assert_eq!(read_two(&disk), Err(error));
        fake.release();
        assert_eq!(disk.flush(), Err(error));
    }
}

#[test]
fn a_broken_packed_ring_stops_the_queue_too() {
    for (responses, error) in [
        ([Response::Hold, Response::Head(9)], Error::BadDescriptor(9)),
        (
            [Response::Hold, Response::Head(0xffff)],
            Error::BadDescriptor(0xffff),
        ),
        ([Response::Hold, Response::Twice], Error::BadDescriptor(1)),
        ([Response::Twice, Response::Normal], Error::BadIndex),
    ] {
        let (fake, disk) = started(Options::default(), &responses);
        assert_eq!(read_two(&disk), Err(error));
        fake.release();
        assert_eq!(disk.flush(), Err(error));
    }
}

#[test]
fn only_a_packed_ring_may_be_offered_in_any_size() {
    let start = |packed| {
        Fake::new(24).start(Options {
            packed,
            ..Options::default()
        })
    };
    assert!(start(false).is_err());
    let disk = start(true).unwrap();
    assert_eq!((disk.depth(), read_two(&disk)), (16, Ok(())));
}

#[test]
fn the_configuration_is_read_from_one_generation() {
    let change = vec![
        (register::CAPACITY_LOW, 0),
        (register::CAPACITY_HIGH, 1),
        (register::BLK_SIZE, 4096),
    ];
    for reads_before in 0..3 {
        let fake = Fake::new(16);
        fake.device().changes.extend(vec![vec![]; reads_before]);
        fake.device().changes.push_back(change.clone());
        let disk = fake.start(Options::default()).unwrap();
        assert_eq!((disk.bytes(), disk.block_bytes()), (512 << 32, 4096));
    }
    let fake = Fake::new(16);
    fake.device().changes.extend(vec![change; 1000]);
    let hurried = Options {
        deadline_ms: 5,
        ..Options::default()
    };
    let refusal = Error::Setup("its configuration never stops changing");
    assert_eq!(fake.start(hurried).err(), Some(refusal));
}

#[test]
fn a_skipped_wait_overlaps_two_calls_and_loses_nothing() {
    for (skip_wait, flush, batches) in [
        (None, true, &[2, 1, 1, 1][..]),
        (Some(Operation::Write), true, &[3, 1, 1]),
        (Some(Operation::Flush), true, &[2, 2, 1]),
        (Some(Operation::Write), false, &[3, 1]),
    ] {
        let (fake, disk) = started(
            Options {
                skip_wait,
                flush,
                ..Options::default()
            },
            &[],
        );
        disk.write(&[(0, &[1; 512]), (512, &[1; 512])]).unwrap();
        disk.flush().unwrap();
        disk.write(&[(1024, &[2; 512])]).unwrap();
        assert_eq!(read(&disk, 1023, 2), Ok(vec![1, 2]));
        assert_eq!(fake.device().batches, batches, "{skip_wait:?}");
    }
}

#[test]
fn a_late_answer_goes_to_memory_that_is_then_freed() {
    for options in all_options() {
        let (fake, disk) = started(
            Options {
                deadline_ms: 5,
                ..options
            },
            &[Response::Hold],
        );
        let allocations = fake.live_allocations();
        assert_eq!(read_two(&disk), Err(Error::Timeout(5)));
        assert_eq!(fake.live_allocations(), allocations + 1);
        assert_eq!(disk.write(&[(512, &[7; 512])]), Ok(()));

        fake.release();
        assert_eq!(read(&disk, 512, 512), Ok(vec![7; 512]));
        assert_eq!(
            (fake.live_allocations(), disk.counters().timeouts),
            (allocations, 1)
        );
    }
}

#[test]
fn a_ring_full_of_hung_requests_times_out_and_recovers() {
    let (fake, disk) = started(Options::default(), &[Response::Hold; 16]);
    (0..9).for_each(|_| assert_eq!(read_two(&disk), Err(TIMEOUT)));
    fake.release();
    assert_eq!(read_two(&disk), Ok(()));
}

#[test]
fn no_write_follows_one_that_could_still_land() {
    let (fake, disk) = started(Options::default(), &[Response::Hold]);
    assert_eq!(disk.write(&[(0, &[1; 512])]), Err(TIMEOUT));
    assert_eq!(disk.write(&[(0, &[2; 512])]), Err(Error::WriteInDoubt));
    fake.release();
    assert_eq!(read(&disk, 0, 512), Ok(vec![1; 512]));
}

#[test]
fn after_an_error_a_batch_waits_for_what_is_in_flight_and_submits_no_more() {
    let (_, disk) = started(Options::default(), &[Response::Status(1)]);
    assert_eq!(disk.write(&[(0, &[1; 512][..]); 100]), Err(Error::Io));
    assert!(disk.counters().requests[0] < 100);
    assert_eq!(disk.write(&[(0, &[2; 512])]), Ok(()));
}

#[test]
fn large_blocks_are_read_in_part_but_written_only_whole() {
    let fake = Fake::new(16);
    fake.write(register::BLK_SIZE, Width::Long, 4096);
    seeded::fill(1, 0, &mut fake.device().data);
    let disk = fake.start(Options::default()).unwrap();
    assert_eq!(
        read(&disk, 3584, 1024).unwrap(),
        fake.device().data[3584..4608]
    );
    assert_eq!(
        disk.write(&[(1024, &[0; 4096])]),
        Err(Error::Misaligned(4096))
    );
    assert_eq!(
        disk.write(&[(4096, &[0; 1024])]),
        Err(Error::Misaligned(4096))
    );
}

#[test]
fn what_the_device_cannot_do_never_reaches_it() {
    let fake = Fake::new(16);
    fake.device().features = feature::VERSION_1 | feature::RO;
    let disk = fake.start(Options::default()).unwrap();
    assert_eq!(disk.write(&[(0, &[0; 512])]), Err(Error::ReadOnly));
    assert_eq!(
        read(&disk, DISK_BYTES as u64 - 512, 1024),
        Err(Error::OutOfRange)
    );
    assert_eq!(read(&disk, u64::MAX - 511, 1024), Err(Error::OutOfRange));
    assert_eq!(disk.flush(), Ok(()));
    assert_eq!(disk.counters().requests, [0]);
}

#[test]
fn a_device_that_cannot_work_is_refused_with_the_reason() {
    let refusal = |spoil: &dyn Fn(&Fake)| {
        let fake = Fake::new(16);
        spoil(&fake);
        fake.start(Options::default())
            .err()
            .expect("a refusal")
            .to_string()
    };
    assert!(refusal(&|fake| fake.device().features = 0).contains("VERSION_1"));
    assert!(refusal(&|fake| fake.device().refuses_features = true).contains("refuses features"));
    assert!(refusal(&|fake| fake.device().never_resets = true).contains("does not reset"));
    assert!(refusal(&|fake| fake.device().no_vectors = true).contains("poll=on"));
    for (register, value, reason) in [
        (register::QUEUE_SIZE, 0, "queue's size"),
        (register::QUEUE_SIZE, 3, "queue's size"),
        (register::QUEUE_NOTIFY_OFF, 1, "doorbell"),
        (register::BLK_SIZE, 0, "block size"),
        (register::BLK_SIZE, 1000, "block size"),
        (register::CAPACITY_HIGH, u32::MAX, "capacity"),
    ] {
        assert!(refusal(&|fake| fake.write(register, Width::Long, value)).contains(reason));
    }
}
