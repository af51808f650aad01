//! What happened during a workload, and so what it had promised by each moment.

use anyhow::{Context, Result, ensure};
use faultblk_agent::protocol::{Bytes, Promises};
use faultblk_crash::{Mark, Timeline};
use faultblk_trace::Event;
use serde::{Deserialize, Serialize};

use crate::explain::Trace;

const REFERENCE: &str = "faultblk-app ";

/// One thing that happened during a workload.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Step {
    Mark(Bytes),
    Traced(Event),
}

impl Step {
    pub(crate) fn event(&self) -> Option<&Event> {
        match self {
            Self::Mark(_) => None,
            Self::Traced(event) => Some(event),
        }
    }

    /// Its text, if it is a promise.
    pub(crate) fn promise(&self) -> Option<&[u8]> {
        match self {
            Self::Mark(Bytes(text)) | Self::Traced(Event::Output(text)) => Some(text),
            Self::Traced(_) => None,
        }
    }
}

/// What these steps promise.
pub(crate) fn promises<'a>(steps: impl IntoIterator<Item = &'a Step>) -> Promises {
    let mut promises = Promises::default();
    for step in steps {
        match step {
            Step::Mark(text) => promises.marks.push(text.clone()),
            Step::Traced(_) => promises.output.0.extend(step.promise().unwrap_or_default()),
        }
    }
    promises
}

/// The text of the mark that stands for step `number`.
pub(crate) fn reference(number: usize) -> String {
    format!("{REFERENCE}{number}")
}

/// The steps of one recording, at their places in its log.
#[derive(Default)]
pub(crate) struct History {
    /// The steps that are promises, each with its entry.
    pub(crate) promises: Vec<(u32, Step)>,
    pub(crate) trace: Trace,
}

impl History {
    pub(crate) fn of(timeline: &Timeline) -> Result<Self> {
        let steps: &Vec<Step> = timeline
            .attachment()
            .context("the recording has no steps")?;
        let mut pending = (0..).map(reference).zip(steps).peekable();
        let place = |mark: &Mark| match pending.next_if(|(reference, _)| *reference == mark.text) {
            Some((_, step)) => Ok((mark.entry, step.clone())),
            None => {
                ensure!(
                    !mark.text.starts_with(REFERENCE),
                    "the recording's steps do not match its log"
                );
                // It was made from the host, on the control socket.
                Ok((mark.entry, Step::Mark(Bytes(mark.text.clone().into()))))
            }
        };
        let mut placed = timeline
            .marks()
            .iter()
            .map(place)
            .collect::<Result<Vec<_>>>()?;
        ensure!(
            pending.next().is_none(),
            "the recording's log ends before its steps do"
        );
        let events = placed
            .iter()
            .filter_map(|(entry, step)| Some((*entry, step.event()?.clone())));
        let trace = Trace::new(events);
        placed.retain(|(_, step)| step.promise().is_some());
        Ok(Self {
            promises: placed,
            trace,
        })
    }

    /// What had been promised once the entries before `point` were in the log.
    pub(crate) fn promised_at(&self, point: u32) -> Promises {
        let made = self.promises.iter().take_while(|(entry, _)| *entry < point);
        promises(made.map(|(_, step)| step))
    }

    /// The promise at `entry`, if there is one.
    pub(crate) fn promise(&self, entry: u32) -> Option<&Step> {
        let place = self
            .promises
            .binary_search_by_key(&entry, |(entry, _)| *entry);
        place.ok().map(|place| &self.promises[place].1)
    }
}
