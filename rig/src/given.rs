//! The options that the user typed, as opposed to the defaults.
//!
//! No option is ignored in silence. One that asks for a test which would not be made is refused.
//! One that is only needless gets a warning, since a script may give the same options to every run.

use std::time::Duration;

use anyhow::{Result, bail};
use clap::parser::ValueSource;
use clap::{Arg, ArgAction, ArgMatches, Command};
use serde_json::{Map, Value};

/// Every option of a command. Lists of names are written as "cache tear-unit".
#[derive(Default)]
pub(crate) struct Given(Vec<Setting>);

struct Setting {
    name: String,
    was_typed: bool,
    /// Its value as it is written on a command line.
    text: Value,
    /// Its value, if that is a time or a count.
    time: Option<Duration>,
    count: Option<u64>,
}

impl Setting {
    fn of(option: &Arg, matches: &ArgMatches) -> Option<Self> {
        let (id, name) = (option.get_id().as_str(), option.get_long()?);
        let was_typed = matches.value_source(id) == Some(ValueSource::CommandLine);
        let words = matches.get_raw(id).into_iter().flatten();
        let mut words = words.map(|it| it.to_string_lossy());
        let narrow = || matches.try_get_one::<u32>(id).ok()?.map(|&it| it.into());
        Some(Self {
            name: name.into(),
            was_typed,
            text: match option.get_action() {
                ArgAction::SetTrue => was_typed.into(),
                ArgAction::Append => words.collect(),
                _ => words.next().into(),
            },
            time: matches.try_get_one(id).ok().flatten().copied(),
            count: (matches.try_get_one(id).ok().flatten().copied()).or_else(narrow),
        })
    }

    fn key(&self) -> String {
        self.name.replace('-', "_")
    }
}

impl Given {
    /// The options of the subcommand that `matches` names.
    pub(crate) fn of(program: &Command, matches: &ArgMatches) -> Self {
        let Some((name, matches)) = matches.subcommand() else {
            return Self::default();
        };
        let options = program
            .find_subcommand(name)
            .into_iter()
            .flat_map(Command::get_arguments);
        let options = options.filter(|it| !matches!(it.get_action(), ArgAction::Help));
        Self(options.filter_map(|it| Setting::of(it, matches)).collect())
    }

    /// The values of `options`, typed or not and in that order, as a report's settings have them.
    pub(crate) fn values<'a>(&'a self, options: &'a str) -> impl Iterator<Item = (String, Value)> {
        self.named(options).map(|it| match (it.time, it.count) {
            (Some(time), _) => (it.key() + "_seconds", time.as_secs_f64().into()),
            (_, Some(count)) => (it.key(), count.into()),
            _ => (it.key(), it.text.clone()),
        })
    }

    /// Those of `options` that were typed, as they were typed.
    pub(crate) fn typed(&self, options: &str) -> Map<String, Value> {
        let typed = self.named(options).filter(|it| it.was_typed);
        typed.map(|it| (it.key(), it.text.clone())).collect()
    }

    /// Fails if `when` holds and any of `options` was typed. `why` follows "cannot be used".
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
        let typed = self.named(options).filter(|it| it.was_typed);
        let typed = Vec::from_iter(typed.map(|it| it.name.as_str()));
        (!typed.is_empty()).then(|| format!("--{}", typed.join(" and --")))
    }

    fn named<'a>(&'a self, options: &'a str) -> impl Iterator<Item = &'a Setting> {
        options.split_whitespace().filter_map(|name| {
            let known = self.0.iter().find(|it| it.name == name);
            debug_assert!(known.is_some() || self.0.is_empty(), "there is no --{name}");
            known
        })
    }
}

/// The list of the options in one group, but for those in `except`.
pub(crate) fn options_of<Group: clap::Args>(except: &[&str]) -> String {
    let command = Group::augment_args(Command::new(""));
    let names = command.get_arguments().filter_map(Arg::get_long);
    Vec::from_iter(names.filter(|name| !except.contains(name))).join(" ")
}
