//! What a workload had promised by some moment: its marks, and all that it had printed.

use serde::{Deserialize, Serialize};

use super::protocol::Bytes;
use super::trace::Event;

/// One thing that happened during a workload.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Step {
    Mark(Bytes),
    Traced(Event),
}

impl Step {
    pub(super) fn event(&self) -> Option<&Event> {
        match self {
            Self::Mark(_) => None,
            Self::Traced(event) => Some(event),
        }
    }

    /// Its text, if it is a promise.
    pub(super) fn promise(&self) -> Option<&[u8]> {
        match self {
            Self::Mark(Bytes(text)) | Self::Traced(Event::Output(text)) => Some(text),
            Self::Traced(_) => None,
        }
    }
}

#[derive(Clone, Debug, Default, Hash, Serialize, Deserialize)]
pub(super) struct Promises {
    pub(super) marks: Vec<Bytes>,
    pub(super) output: Bytes,
}

impl Promises {
    pub(super) fn after<'a>(steps: impl IntoIterator<Item = &'a Step>) -> Self {
        let mut promises = Self::default();
        for step in steps {
            match step {
                Step::Mark(text) => promises.marks.push(text.clone()),
                Step::Traced(_) => promises.output.0.extend(step.promise().unwrap_or_default()),
            }
        }
        promises
    }

    /// Each mark, with a line feed after it.
    pub(super) fn mark_lines(&self) -> Vec<u8> {
        let lines = self.marks.iter().flat_map(|mark| [&mark.0[..], b"\n"]);
        lines.collect::<Vec<_>>().concat()
    }

    pub(super) fn last_mark(&self) -> &[u8] {
        self.marks.last().map_or(&[], |mark| &mark.0)
    }
}
