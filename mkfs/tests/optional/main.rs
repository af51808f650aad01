//! Tests that need something that not every machine has: FUSE, root, or real images.
//!
//! A test whose need is not met is reported as ignored, with the reason.

mod mount;
mod real_images;
#[allow(dead_code, reason = "the other test program uses the rest")]
#[path = "../xv6fs/support.rs"]
mod support;

use std::process::ExitCode;

use libtest_mimic::{Arguments, Completion, Trial};

/// Fails with the reason why a test cannot run here.
type Precondition = fn() -> Result<(), String>;

fn test(name: &str, precondition: Precondition, body: fn()) -> Trial {
    Trial::ignorable_test(name, move || match precondition() {
        Ok(()) => {
            body();
            Ok(Completion::Completed)
        }
        Err(reason) => Ok(Completion::ignored_with(reason)),
    })
}

/// Lists tests, each with its precondition.
macro_rules! tests {
    ($($precondition:path => $body:path,)*) => {
        vec![$(test(stringify!($body), $precondition, $body)),*]
    };
}

fn main() -> ExitCode {
    let tests = tests![
        mount::fuse => mount::ordinary_programs_work_on_every_format,
        mount::fuse => mount::ufs_log_keeps_attributes_across_mounts_and_a_signal_unmounts,
        mount::fuse => mount::fsync_makes_a_write_durable_and_a_full_volume_says_so,
        mount::fuse_as_root => mount::other_users_are_held_to_the_permissions,
        real_images::available => real_images::each_matches_its_listing_and_takes_writes,
        real_images::forks_available => real_images::each_fork_is_read_with_no_option_and_takes_writes,
    ];
    libtest_mimic::run(&Arguments::from_args(), tests).exit_code()
}
