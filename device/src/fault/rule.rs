//! A rule, once parsed: which requests it picks, on which of those it fires, and what it does.

use std::fmt;
use std::ops::{Range, RangeInclusive};
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::RuleError;
use crate::powercut::Pattern;
use crate::{Lose, Op, RequestInfo};

/// The longest `time`, `jitter` or `p99`.
pub(super) const MAX_DELAY: Duration = Duration::from_secs(24 * 3600);

/// A checked fault rule: `KIND[,key=value]...`. It is parsed from text, and shown as text.
///
/// ```
/// let rule: faultblkd::Rule = "Error, op=write, nth=3".parse()?;
/// assert_eq!(rule.to_string(), "error,op=write,nth=3");
/// # Ok::<(), faultblkd::RuleError>(())
/// ```
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Rule {
    pub(super) selector: Selector,
    pub(super) trigger: Trigger,
    pub(super) kind: Kind,
    pub(super) text: String,
}

/// Which requests a rule picks.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Selector {
    pub(super) ops: Ops,
    pub(super) sectors: Option<RangeInclusive<u64>>,
    pub(super) queue: Option<u16>,
}

/// A set of operations.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Ops(u8);

/// On which of the picked requests a rule fires. `nth=N` is `after=N-1` with a `last` of N.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Trigger {
    pub(super) after: u64,
    pub(super) last: u64,
    pub(super) every: u64,
    pub(super) probability: Option<f64>,
    pub(super) times: u64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Kind {
    Error,
    BadSector,
    Delay {
        time: Duration,
        jitter: Duration,
        p99: Option<Duration>,
    },
    Throttle {
        iops: Option<u64>,
        bandwidth: Option<u64>,
    },
    Hang,
    Drop,
    Corrupt {
        bits: u64,
    },
    Misdirect(Target),
    Tear {
        shape: Shape,
        then: Then,
    },
    Cut(Lose),
}

/// Where a misdirected write lands, in sectors.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Target {
    To(u64),
    By(i64),
    Anywhere,
}

/// Which part of a torn write is stored.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Shape {
    Keep(u64),
    Pattern {
        pattern: Pattern,
        unit: Option<usize>,
    },
}

/// What follows a torn write.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Then {
    Cut(Lose),
    Error,
    Ok,
}

impl Ops {
    pub(super) fn of(ops: &[Op]) -> Self {
        Self(ops.iter().fold(0, |set, &op| set | 1 << op as u8))
    }

    pub(super) fn contains(self, op: Op) -> bool {
        self.0 & 1 << op as u8 != 0
    }
}

impl Selector {
    pub(super) fn picks(&self, request: &RequestInfo) -> bool {
        self.ops.contains(request.op)
            && self.queue.is_none_or(|queue| queue == request.queue)
            && (self.sectors.is_none() || !self.overlap(request).is_empty())
    }

    /// The sectors of a request that the rule is about.
    pub(super) fn overlap(&self, request: &RequestInfo) -> Range<u64> {
        let (wanted, given) = (self.range(), request.sectors());
        wanted.start.max(given.start)..wanted.end.min(given.end)
    }

    pub(super) fn range(&self) -> Range<u64> {
        self.sectors.as_ref().map_or(0..u64::MAX, |some| {
            *some.start()..some.end().saturating_add(1)
        })
    }
}

impl Trigger {
    pub(super) const ALWAYS: Self = Self {
        after: 0,
        last: u64::MAX,
        every: 1,
        probability: None,
        times: u64::MAX,
    };
}

impl fmt::Display for Rule {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.text)
    }
}

impl From<Rule> for String {
    fn from(rule: Rule) -> Self {
        rule.text
    }
}

impl TryFrom<String> for Rule {
    type Error = RuleError;

    fn try_from(text: String) -> Result<Self, RuleError> {
        text.parse()
    }
}
