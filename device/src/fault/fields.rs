//! The `key=value` pairs of a rule, and the ways to read their values.

use std::ops::RangeInclusive;

use super::token::{SyntaxError, Token};

/// The keys of a rule with their values, in the order given.
pub(super) struct Fields<'a> {
    /// The rule's first token, where an error about a missing key points.
    pub(super) kind: Token<'a>,
    pub(super) pairs: Vec<(&'static str, Token<'a>)>,
}

impl<'a> Fields<'a> {
    pub(super) fn get(&self, key: &str) -> Option<Token<'a>> {
        self.pairs
            .iter()
            .find(|(name, _)| *name == key)
            .map(|&(_, value)| value)
    }

    pub(super) fn read<T>(
        &self,
        key: &str,
        read: impl FnOnce(Token<'a>) -> Result<T, SyntaxError>,
    ) -> Result<Option<T>, SyntaxError> {
        self.get(key).map(read).transpose()
    }

    pub(super) fn number(
        &self,
        key: &str,
        range: RangeInclusive<u64>,
    ) -> Result<Option<u64>, SyntaxError> {
        self.read(key, |token| match token.number()? {
            value if value < *range.start() => {
                Err(token.error(format!("{key} starts at {}", range.start())))
            }
            value if value > *range.end() => {
                Err(token.error(format!("{key} is at most {}", range.end())))
            }
            value => Ok(value),
        })
    }

    pub(super) fn choice<T: Copy>(
        &self,
        key: &str,
        choices: &[(&'static str, T)],
    ) -> Result<Option<T>, SyntaxError> {
        self.read(key, |token| {
            Ok(token.pick(&format!("value for {key}"), choices)?.1)
        })
    }

    pub(super) fn exclusive(&self, key: &str, others: &[&str]) -> Result<(), SyntaxError> {
        match (
            self.get(key),
            others.iter().find(|other| self.get(other).is_some()),
        ) {
            (Some(token), Some(other)) => {
                Err(token.error(format!("{key} and {other} cannot go together")))
            }
            _ => Ok(()),
        }
    }
}
