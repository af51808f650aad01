//! Turns placeholders such as `{mark}` in a shell command into variables, so that the text which
//! they stand for is never read as syntax.

/// Replaces each placeholder with its variable, as one word whatever quotes it stands in.
/// `placeholders` pairs each spelling with the name of a variable.
pub(crate) fn substitute(command: &str, placeholders: &[(&str, &str)]) -> String {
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
