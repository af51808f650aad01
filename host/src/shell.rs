//! Words for `sh`, in which the user's text stays text, and the programs that they name.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

/// `words` as a line for a shell.
pub fn join(words: impl IntoIterator<Item: AsRef<OsStr>>) -> String {
    let quoter = shlex::Quoter::new().allow_nul(true);
    // shlex would quote `a=b,c` too, which no shell needs after a command's first word.
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "_-+=,./:@%".contains(c);
    let quoted = words
        .into_iter()
        .map(|word| match word.as_ref().to_string_lossy() {
            word if !word.is_empty() && word.chars().all(is_plain) => word.into_owned(),
            word => quoter.quote(&word).unwrap_or_default().into_owned(),
        });
    Vec::from_iter(quoted).join(" ")
}

/// Spells a path so that it cannot be taken for an option.
pub fn path_word(path: &Path) -> String {
    let word = path.to_string_lossy();
    let dot = if word.starts_with('-') { "./" } else { "" };
    format!("{dot}{word}")
}

/// The file that a shell would run for `program`, given its `PATH`.
pub fn which(program: &OsStr, path: &OsStr) -> Option<PathBuf> {
    if program.as_bytes().contains(&b'/') {
        return Some(PathBuf::from(program)).filter(|file| file.exists());
    }
    let is_program = |file: &PathBuf| {
        let found = file.metadata();
        found.is_ok_and(|file| file.is_file() && file.permissions().mode() & 0o111 != 0)
    };
    let folders = std::env::split_paths(path);
    folders.map(|folder| folder.join(program)).find(is_program)
}

/// Replaces each placeholder, such as `{mark}`, with its variable, as one word whatever quotes it
/// stands in. `placeholders` pairs each spelling with the name of a variable.
pub fn substitute(command: &str, placeholders: &[(&str, &str)]) -> String {
    let mut script = String::new();
    // The quotes and parentheses that are open.
    let mut open = Vec::new();
    let mut rest = command;
    while let Some(next) = rest.chars().next() {
        let placeholder = placeholders
            .iter()
            .find(|(spelling, _)| rest.starts_with(spelling));
        if let Some((spelling, variable)) = placeholder.filter(|_| !script.ends_with('$')) {
            script += &match open.last() {
                Some('"') => format!("${{{variable}}}"),
                Some('\'') => format!("'\"${variable}\"'"),
                _ => format!("\"${variable}\""),
            };
            rest = &rest[spelling.len()..];
            continue;
        }
        let mut length = next.len_utf8();
        match (open.last(), next) {
            (Some('\''), '\'') | (Some('"'), '"') | (Some('('), ')') => drop(open.pop()),
            (Some('\''), _) => {}
            (_, '\\') => length += rest[1..].chars().next().map_or(0, char::len_utf8),
            (Some('"'), '(') if script.ends_with('$') => open.push(next),
            (Some('"'), _) => {}
            (_, '\'' | '"' | '(') => open.push(next),
            _ => {}
        }
        script += &rest[..length];
        rest = &rest[length..];
    }
    script
}

#[cfg(test)]
mod tests {
    use std::process::Command;

    use super::*;

    const PLACEHOLDERS: [(&str, &str); 2] = [("{}", "IMAGE"), ("{mark}", "MARK")];

    #[test]
    fn a_placeholder_is_one_word_in_any_quotes() {
        let text = "a  b'\"$(exit 9)*;";
        for word in [
            "{}",
            "'{}'",
            "\"{}\"",
            "{mark}",
            "\"$(printf %s {})\"",
            "\"$(printf %s '{mark}')\"",
        ] {
            let mut shell = Command::new("/bin/sh");
            shell.args([
                "-c",
                &substitute(
                    &format!("mark=\\'; printf '<%s>' {word} ${{mark}}"),
                    &PLACEHOLDERS,
                ),
            ]);
            let output = shell
                .envs(PLACEHOLDERS.map(|(_, name)| (name, text)))
                .output()
                .unwrap();
            assert_eq!(
                String::from_utf8(output.stdout).unwrap(),
                format!("<{text}><'>"),
                "{word}"
            );
        }
    }
}
