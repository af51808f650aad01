//! The value of one QEMU option, as a list of properties.
//!
//! QEMU takes two spellings. In `file=a,,b.img,readonly` a doubled comma is a comma, a key alone
//! means `on`, and the first key may be left out. `-device`, `-blockdev` and a few others also take
//! a JSON object, whose nested keys are read here as `file.filename`. A list is written back in
//! the spelling that it came in, because QEMU creates JSON devices after all others.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};

use serde_json::Value;

use crate::qemu::with_path;

#[derive(Clone, Debug, Default)]
pub(super) struct Props {
    pub(super) json: bool,
    /// The key that the first property may leave out.
    implied: &'static str,
    entries: Vec<Entry>,
}

#[derive(Clone, Debug)]
struct Entry {
    key: String,
    text: OsString,
    /// The value with its JSON type, unless that is a string.
    typed: Option<Value>,
}

impl Props {
    /// Malformed JSON gives an empty list, and is left for QEMU to complain of.
    pub(super) fn parse(value: &OsStr, implied: &'static str) -> Self {
        let mut props = Self {
            json: value.as_bytes().starts_with(b"{"),
            implied,
            entries: Vec::new(),
        };
        if props.json {
            // QEMU's JSON also allows single quotes.
            let requoted = || serde_json::from_str(&value.to_string_lossy().replace('\'', "\""));
            let parsed = serde_json::from_slice(value.as_bytes()).or_else(|_| requoted());
            props.flatten("", parsed.unwrap_or_default());
            return props;
        }
        for (index, part) in split(value.as_bytes()).into_iter().enumerate() {
            let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
            match part.iter().position(|&byte| byte == b'=') {
                Some(at) => props.set_text(&text(&part[..at]), OsStr::from_bytes(&part[at + 1..])),
                None if part.is_empty() => {}
                None if index == 0 && !implied.is_empty() => {
                    props.set_text(implied, OsStr::from_bytes(&part));
                }
                None => match part.strip_prefix(b"no") {
                    Some(key) => props.set_text(&text(key), "off"),
                    None => props.set_text(&text(&part), "on"),
                },
            }
        }
        props
    }

    fn flatten(&mut self, prefix: &str, object: serde_json::Map<String, Value>) {
        for (key, value) in object {
            match value {
                Value::Object(inner) => self.flatten(&format!("{prefix}{key}."), inner),
                value => self.set(&format!("{prefix}{key}"), value),
            }
        }
    }

    /// Of a key that is repeated, the last value counts.
    pub(super) fn raw(&self, key: &str) -> Option<&OsStr> {
        let entry = self.entries.iter().rfind(|entry| entry.key == key)?;
        Some(&entry.text)
    }

    pub(super) fn get(&self, key: &str) -> Option<&str> {
        self.raw(key)?.to_str()
    }

    pub(super) fn has(&self, key: &str) -> bool {
        self.raw(key).is_some()
    }

    pub(super) fn flag(&self, key: &str) -> Option<bool> {
        Some(matches!(self.get(key)?, "on" | "yes" | "true" | "y"))
    }

    pub(super) fn number(&self, key: &str) -> Option<u32> {
        let text = self.get(key)?;
        match text.strip_prefix("0x") {
            Some(hex) => u32::from_str_radix(hex, 16).ok(),
            None => text.parse().ok(),
        }
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = (&str, &OsStr)> {
        self.entries.iter().map(|entry| (&*entry.key, &*entry.text))
    }

    /// Adds a property at the end, even if its key is there already.
    pub(super) fn set_text(&mut self, key: &str, text: impl Into<OsString>) {
        self.entries.push(Entry {
            key: key.to_owned(),
            text: text.into(),
            typed: None,
        });
    }

    /// Gives `key` one value, in its present place if it has one.
    pub(super) fn set(&mut self, key: &str, value: impl Into<Value>) {
        let (text, typed) = match value.into() {
            Value::String(text) => (text, None),
            Value::Bool(on) => (if on { "on" } else { "off" }.to_owned(), Some(on.into())),
            other => (other.to_string(), Some(other)),
        };
        let place = self.entries.iter().position(|entry| entry.key == key);
        self.remove(key);
        let entry = Entry {
            key: key.to_owned(),
            text: text.into(),
            typed,
        };
        self.entries
            .insert(place.unwrap_or(self.entries.len()), entry);
    }

    pub(super) fn remove(&mut self, key: &str) {
        self.retain(|other| other != key);
    }

    pub(super) fn retain(&mut self, keep: impl Fn(&str) -> bool) {
        self.entries.retain(|entry| keep(&entry.key));
    }

    /// Adds the properties of `later`, which override ours.
    pub(super) fn merge(mut self, later: Self) -> Self {
        self.entries.extend(later.entries);
        self
    }

    /// The list as one word of a command line.
    pub(super) fn to_word(&self) -> OsString {
        if self.json {
            let member = |entry: &Entry| {
                let text = || entry.text.to_string_lossy().into();
                let value = entry.typed.clone().unwrap_or_else(text);
                format!("{}:{value}", Value::from(&*entry.key))
            };
            let members: Vec<_> = self.entries.iter().map(member).collect();
            return format!("{{{}}}", members.join(",")).into();
        }
        let parts = self.iter().enumerate().map(|(index, (key, text))| {
            let is_plain = !text.as_bytes().iter().any(|byte| b"=,".contains(byte));
            if index == 0 && key == self.implied && is_plain {
                return text.to_owned();
            }
            with_path(&format!("{key}="), text.as_ref())
        });
        parts.collect::<Vec<_>>().join(OsStr::new(","))
    }
}

/// Splits at single commas, and turns doubled ones into single ones.
fn split(value: &[u8]) -> Vec<Vec<u8>> {
    let (mut parts, mut part) = (Vec::new(), Vec::new());
    let mut bytes = value.iter().copied().peekable();
    while let Some(byte) = bytes.next() {
        if byte == b',' && bytes.next_if_eq(&b',').is_none() {
            parts.push(std::mem::take(&mut part));
        } else {
            part.push(byte);
        }
    }
    parts.push(part);
    parts
}

/// The bytes of `text` after `prefix`.
pub(super) fn strip_prefix(text: &OsStr, prefix: &str) -> Option<OsString> {
    let rest = text.as_bytes().strip_prefix(prefix.as_bytes())?;
    Some(OsString::from_vec(rest.to_vec()))
}
