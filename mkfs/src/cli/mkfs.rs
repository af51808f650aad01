//! `mkfs`: from the command line and the environment to a [`Recipe`].

use std::io;
use std::path::Path;

use faultblk_units::RoundedSize;
use fs_core::LayoutOptions;

use super::args::Mkfs;
use super::console::{Console, count};
use crate::error::{At, Cause, Error, Result};
use crate::make::{Recipe, make};
use crate::{Access, Image, interrupt};

const EPOCH_VARIABLE: &str = "SOURCE_DATE_EPOCH";

pub(super) fn run(
    request: Mkfs,
    layout: &LayoutOptions,
    by_alias: bool,
    console: &mut Console,
) -> Result<()> {
    let Mkfs {
        image,
        files,
        from,
        format,
        size,
        inodes,
        block_size,
        log_blocks,
        force,
    } = request;
    let time = fs_core::Timestamp {
        seconds: source_date()?,
        nanos: 0,
    };
    let mut recipe = Recipe {
        format,
        size,
        inodes,
        block_size,
        log_blocks,
        time,
        files,
        from,
        force: force || layout.force,
        layout: *layout,
    };
    if by_alias && let Some(blocks) = block_count(&recipe) {
        let block_size = recipe.options().layout().at(image.display())?.block_size;
        recipe.size = Some(blocks.saturating_mul(block_size.into()));
        recipe.files.clear();
    }
    let old_names = names_in_root(&image).unwrap_or(0);
    interrupt::catch();
    let layout = make(&image, &recipe).map_err(advise)?;
    if old_names > 0 {
        console.note(format_args!(
            "{}: replaced a volume that held {} in its root directory",
            image.display(),
            count(old_names, "file")
        ));
    }
    console.line(format_args!(
        "{}: {}, {}, {} of {} bytes, {}",
        image.display(),
        layout.name(),
        RoundedSize(layout.bytes()),
        count(layout.blocks.into(), "block"),
        layout.block_size,
        count(layout.inodes.into(), "inode"),
    ))
}

fn names_in_root(image: &Path) -> Option<u64> {
    let image = Image::open(image, Access::Peek).ok()?;
    Some(image.find(b"/").ok()?.inode.entries().ok()?.len() as u64)
}

/// Names the option that would have made room.
fn advise(mut error: Error) -> Error {
    use fs_core::Error::{FileTooLarge, NoInodes, NoSpace};
    error.cause = match error.cause {
        Cause::Volume(full @ NoSpace) => Cause::TooSmall(full, "--size"),
        Cause::Volume(full @ NoInodes) => Cause::TooSmall(full, "--inodes"),
        Cause::Volume(full @ FileTooLarge) => Cause::TooSmall(full, "--format, such as xv6-big"),
        other => other,
    };
    error
}

/// mkfs(8) passes the size after the device, as a number of blocks.
fn block_count(recipe: &Recipe) -> Option<u64> {
    match &recipe.files[..] {
        [word] if recipe.size.is_none() => word.to_str()?.parse().ok(),
        _ => None,
    }
}

fn source_date() -> Result<i64> {
    let text = std::env::var_os(EPOCH_VARIABLE).filter(|text| !text.is_empty());
    let seconds = text.map_or(Ok(0), |text| text.to_string_lossy().parse());
    seconds
        .map_err(|_| io::Error::other("not a whole number of seconds"))
        .at(EPOCH_VARIABLE)
}
