//! The options that the user typed, as opposed to the defaults.
//!
//! No option is ignored in silence. One that asks for a test which would not be made is refused.
//! One that is only needless gets a warning, since a script may give the same options to every run.

use anyhow::{Result, bail};
use clap::parser::ValueSource;
use clap::{ArgAction, ArgMatches, Command};
use serde_json::Value;

/// Each option of a command, by its name without hyphens, and its value if it was typed.
#[derive(Default)]
pub(crate) struct Given(Vec<(String, Option<Value>)>);

impl Given {
    /// The options of the subcommand that `matches` names.
    pub(crate) fn of(program: &Command, matches: &ArgMatches) -> Self {
        let Some((name, matches)) = matches.subcommand() else {
            return Self::default();
        };
        let value = |option: &clap::Arg| {
            let id = option.get_id().as_str();
            if matches.value_source(id) != Some(ValueSource::CommandLine) {
                return None;
            }
            let mut words = matches.get_raw(id)?.map(|word| word.to_string_lossy());
            Some(match option.get_action() {
                ArgAction::SetTrue => true.into(),
                ArgAction::Append => words.collect(),
                _ => words.next().into(),
            })
        };
        let options = program
            .find_subcommand(name)
            .into_iter()
            .flat_map(Command::get_arguments);
        let named = options.filter_map(|option| Some((option.get_long()?.into(), value(option))));
        Self(named.collect())
    }

    /// Each option that was typed: true for a flag, and else its word or the list of its words.
    pub(crate) fn all(&self) -> impl Iterator<Item = (&str, &Value)> {
        let options = self.0.iter();
        options.filter_map(|(name, value)| Some((name.as_str(), value.as_ref()?)))
    }

    /// Fails if `when` holds and any of `options`, such as "cache tear", was typed. In the message,
    /// `why` follows "cannot be used".
    pub(crate) fn refuse(&self, when: bool, options: &str, why: &str) -> Result<()> {
        match self.among(options).filter(|_| when) {
            Some(typed) => bail!("{typed} cannot be used {why}"),
            None => Ok(()),
        }
    }

    /// The same for needless options. `why` follows "no effect".
    pub(crate) fn warn(&self, when: bool, options: &str, why: &str) {
        if let Some(typed) = self.among(options).filter(|_| when) {
            note!("warning: {typed} will have no effect {why}");
        }
    }

    fn among(&self, options: &str) -> Option<String> {
        let was_typed = |name: &&str| {
            let known = self.0.iter().find(|(known, _)| known == name);
            debug_assert!(known.is_some() || self.0.is_empty(), "there is no --{name}");
            known.is_some_and(|(_, value)| value.is_some())
        };
        let typed = Vec::from_iter(options.split_whitespace().filter(was_typed));
        (!typed.is_empty()).then(|| format!("--{}", typed.join(" and --")))
    }
}
