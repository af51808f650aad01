//! Serves an image through FUSE until it is unmounted or a signal comes.
//!
//! Changes are committed on fsync, when the log fills, every [`COMMIT_INTERVAL`], and at the end.

mod nodes;
mod requests;

use std::io;
use std::path::Path;
use std::time::Duration;

use fuser::{Config, MountOption, Session, SessionACL};
use tokio::signal::unix::{SignalKind, signal};

use crate::Image;
use crate::error::{At, Cause, Result};
use nodes::Nodes;

const COMMIT_INTERVAL: Duration = Duration::from_secs(1);

/// Mounts `image` on `directory`, telling `note` of its progress. The caller closes the image.
pub(crate) fn serve(
    image: &Image,
    directory: &Path,
    allow_other: bool,
    note: &mut dyn FnMut(String),
) -> Result<()> {
    directory.read_dir().at(directory.display())?;
    // tokio panics if it cannot open its first descriptors, so this tries as many.
    let spare = Result::<Vec<_>, _>::from_iter((0..4).map(|_| io::pipe()));
    drop(spare.at(directory.display())?);
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build();
    let runtime = runtime.at(directory.display())?;
    let outcome = runtime.block_on(session(image, directory, &config(image, allow_other), note));
    // After a second signal the session is still running, and is not waited for.
    runtime.shutdown_background();
    outcome
}

fn config(image: &Image, allow_other: bool) -> Config {
    let mut config = Config::default();
    config.mount_options = vec![
        MountOption::FSName(image.path.to_string_lossy().into_owned()),
        // Without a subtype, `mount -o remount` would run the image's name as a command. Unlike
        // `MountOption::Subtype`, this reaches the kernel also when root mounts without a helper.
        MountOption::CUSTOM("subtype=xv6fs".to_owned()),
        MountOption::NoSuid,
        MountOption::NoDev,
        if image.volume.is_read_only() {
            MountOption::RO
        } else {
            MountOption::RW
        },
    ];
    // The only user of a private mount can write the image anyway, so nothing is forbidden there.
    if allow_other {
        config.acl = SessionACL::All;
        config.mount_options.push(MountOption::DefaultPermissions);
    }
    config
}

async fn session(
    image: &Image,
    directory: &Path,
    config: &Config,
    note: &mut dyn FnMut(String),
) -> Result<()> {
    let place = directory.display();
    let listen = |kind| signal(kind).at(&place);
    let mut interrupt = listen(SignalKind::interrupt())?;
    let mut terminate = listen(SignalKind::terminate())?;
    let mut hangup = listen(SignalKind::hangup())?;

    let session = Session::new(Nodes::new(&image.volume), directory, config);
    let mut session = session.map_err(Cause::Fuse).at(&place)?;
    let mut unmounter = Some(session.unmount_callable());
    let mut serving = tokio::task::spawn_blocking(|| session.run());
    note(format!(
        "{} is mounted on {place}; Ctrl-C unmounts it",
        image.path.display()
    ));

    let mut failure = None;
    let mut busy_note = Some(format!(
        "waiting for programs to leave {place}; Ctrl-C cuts them off"
    ));
    loop {
        tokio::select! {
            ended = &mut serving => {
                ended.map_err(io::Error::other).flatten().at(&place)?;
                break;
            }
            () = tokio::time::sleep(COMMIT_INTERVAL) => {
                if let Some(text) = busy_note.take_if(|_| unmounter.is_none()) {
                    note(text);
                }
                if failure.is_none() && let Err(error) = image.volume.sync().at(image.path.display()) {
                    note(format!("{error}; the mount is now read-only"));
                    failure = Some(error);
                }
                continue;
            }
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
            _ = hangup.recv() => {}
        }
        match unmounter.take() {
            Some(mut unmounter) => unmounter.unmount().at(&place)?,
            None => break,
        }
    }
    failure.map_or(Ok(()), Err)
}
