//! Recognises a script that passes its arguments on to a QEMU which no stand-in can catch.
//!
//! `sudo` and `env -i` drop the variables that lead to the stand-ins. If a line of the script uses
//! one of them and has `"$@"`, our options can still reach QEMU as the script's last arguments.

use std::ffi::OsString;
use std::io::Read;
use std::path::Path;

use super::tree::is_qemu;
use crate::command::QemuCommand;

const MAX_SCRIPT: u64 = 1 << 20;
/// The options that decide what we add.
const DECIDING: [&str; 6] = ["-m", "-M", "-machine", "-smp", "-global", "-snapshot"];

/// As much as can be told of the QEMU command that `words` would run in that way, if they would.
/// `program` is the file that the first of them names.
pub(super) fn guess(program: &Path, words: &[OsString]) -> Option<QemuCommand> {
    let is_shell = ["sh", "bash", "dash", "zsh"]
        .iter()
        .any(|shell| program.ends_with(shell));
    let (script, arguments) = match words {
        [_, option, text, _name, arguments @ ..] if is_shell && option == "-c" => {
            (text.to_string_lossy().into_owned(), arguments)
        }
        [_, file, arguments @ ..] if is_shell => (read(Path::new(file))?, arguments),
        _ => (
            read(program).filter(|text| text.starts_with("#!"))?,
            &words[1..],
        ),
    };
    let script = script.replace("\\\n", " ");
    let line = script.lines().map(str::trim_start).find(|line| {
        let hides = ["sudo ", "doas ", "env -i "]
            .iter()
            .any(|word| line.contains(word));
        let forwards = ["$@", "$*", "${@}"].iter().any(|word| line.contains(word));
        hides && forwards && !line.starts_with('#') && line.to_lowercase().contains("qemu")
    })?;

    let is_boundary = |c: char| !c.is_ascii_alphanumeric() && !"-_".contains(c);
    let qemu = script
        .split(is_boundary)
        .find(|word| is_qemu(word.as_ref()));
    let mut known = Vec::new();
    let mut typed = line
        .split_whitespace()
        .map(|word| word.trim_matches(['"', '\'']))
        .peekable();
    while let Some(option) = typed.find(|word| DECIDING.contains(word)) {
        match typed.next_if(|_| option != "-snapshot") {
            Some(value) if value.contains('$') => {}
            value => known.extend([option].into_iter().chain(value).map(OsString::from)),
        }
    }
    let options = arguments
        .iter()
        .skip_while(|word| !word.to_string_lossy().starts_with('-'));
    known.extend(options.cloned());
    Some(QemuCommand::new(qemu.unwrap_or("qemu-kvm"), known))
}

fn read(path: &Path) -> Option<String> {
    let mut bytes = Vec::new();
    let file = std::fs::File::open(path).ok().filter(|_| path.is_file())?;
    file.take(MAX_SCRIPT).read_to_end(&mut bytes).ok()?;
    Some(String::from_utf8_lossy(&bytes).into_owned())
}
