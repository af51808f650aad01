//! The `xv6fs` command line. Called as `mkfs.*` or `fsck.*`, the program is that subcommand.

mod args;
mod console;
mod edit;
mod fsck;
mod info;
mod ls;
mod mkfs;

use std::ffi::OsString;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::ExitCode;

use clap::{CommandFactory, Parser};

use crate::error::Result;
use crate::{Access, Image, export, fuse};
use args::{Cli, Command};
use console::{Console, STDOUT};

/// The grammar, for making man pages and shell completions.
pub fn command() -> clap::Command {
    Cli::command()
}

/// Runs the program on this process's arguments.
pub fn main() -> ExitCode {
    let mut arguments: Vec<OsString> = std::env::args_os().collect();
    let program = arguments
        .first()
        .and_then(|path| Path::new(path).file_stem())
        .unwrap_or_default();
    let alias = ["mkfs", "fsck"].into_iter().find(|&name| program == name);
    if let Some(subcommand) = alias {
        arguments.splice(..1, ["xv6fs".into(), subcommand.into()]);
    }
    let command = match Cli::try_parse_from(&arguments) {
        Ok(cli) => cli.command,
        Err(error) if error.use_stderr() && arguments.get(1).is_some_and(|word| word == "fsck") => {
            let _ = error.print();
            return fsck::WRONG_USE.into();
        }
        Err(error) => error.exit(),
    };
    run(command, alias.is_some()).into()
}

fn run(command: Command, by_alias: bool) -> u8 {
    let mut console = Console::new();
    let outcome = match command {
        Command::Fsck(request) => return fsck::run(&request, console),
        Command::Mkfs(request) => mkfs::run(request, by_alias, &mut console),
        Command::Info { image, json } => info::run(&image, json, &mut console),
        Command::Ls(request) => ls::run(&request, &mut console),
        Command::Cat { image, paths } => cat(&image, &paths, &mut console),
        Command::Get {
            image,
            path,
            target,
        } => Image::open(&image, Access::Read)
            .and_then(|image| export::get(&image, path.as_bytes(), &target, &mut console)),
        Command::Mkdir {
            image,
            paths,
            parents,
        } => change(&image, &mut console, |image, _| {
            paths
                .iter()
                .try_for_each(|path| edit::mkdir(image, path.as_bytes(), parents))
        }),
        Command::Rm {
            image,
            paths,
            recursive,
        } => change(&image, &mut console, |image, _| {
            paths
                .iter()
                .try_for_each(|path| edit::remove(image, path.as_bytes(), recursive))
        }),
        Command::Put {
            image,
            source,
            path,
        } => change(&image, &mut console, |image, console| {
            note_assumed_format(image, console);
            edit::put(image, &source, path.as_bytes())
        }),
        Command::Mount(request) => mount(&request, &mut console),
    };
    console.finish(outcome)
}

fn cat(image: &Path, paths: &[OsString], console: &mut Console) -> Result<()> {
    let image = Image::open(image, Access::Read)?;
    paths.iter().try_for_each(|path| {
        image
            .find(path.as_bytes())?
            .stream(&mut console.out, STDOUT)
    })
}

/// Runs `edit` on an image, and keeps what it did even if it then fails.
fn change(
    path: &Path,
    console: &mut Console,
    edit: impl FnOnce(&Image, &mut Console) -> Result<()>,
) -> Result<()> {
    let image = Image::open(path, Access::Write)?;
    let outcome = edit(&image, console);
    outcome.and(image.close())
}

fn mount(request: &args::Mount, console: &mut Console) -> Result<()> {
    let access = if request.read_only {
        Access::Read
    } else {
        Access::Write
    };
    let image = Image::open(&request.image, access)?;
    if !request.read_only {
        note_assumed_format(&image, console);
    }
    let outcome = fuse::serve(
        &image,
        &request.directory,
        request.allow_other,
        &mut |text| console.note(text),
    );
    outcome.and(image.close())
}

/// The two formats store a file of over 11 blocks differently, so whoever may write one is told.
fn note_assumed_format(image: &Image, console: &mut Console) {
    if image.volume.layout().assumed {
        let path = image.path.display();
        console.note(format_args!(
            "{path} fits both xv6 and xv6-big; assuming xv6"
        ));
    }
}
