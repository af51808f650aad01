//! Writes man pages and shell completions for all three programs, from their own `--help`.

use std::fs::create_dir_all;
use std::path::Path;

use anyhow::{Context, Result};
use clap::Command;
use clap_complete::Shell;

/// Fills `folder/man` and `folder/completions/SHELL`.
pub(crate) fn write(faultblk: Command, folder: &Path) -> Result<()> {
    let programs = [faultblk, faultblkd::cli::command(), xv6fs::cli::command()];
    programs
        .into_iter()
        .try_for_each(|program| write_one(program, folder))
        .with_context(|| format!("cannot write to {}", folder.display()))
}

fn write_one(mut program: Command, folder: &Path) -> std::io::Result<()> {
    let name = program.get_name().to_owned();
    create_dir_all(folder.join("man"))?;
    clap_mangen::generate_to(program.clone(), folder.join("man"))?;
    for shell in [Shell::Bash, Shell::Zsh, Shell::Fish] {
        let folder = folder.join(format!("completions/{shell}"));
        create_dir_all(&folder)?;
        clap_complete::generate_to(shell, &mut program, &name, folder)?;
    }
    Ok(())
}
