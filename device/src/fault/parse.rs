//! From text to a [`Rule`]. Letter case and spaces around words do not matter. Anything unknown,
//! repeated or contradictory is refused, with its column and the nearest valid spelling.

use std::ops::RangeInclusive;
use std::str::FromStr;

use super::rule::{Kind, Ops, Rule, Selector, Shape, Target, Then, Trigger};
use super::word::{Mistake, Word};
use crate::powercut::Pattern;
use crate::{Lose, Op};

/// The longest rule, in bytes.
const MAX_RULE_BYTES: usize = 1024;
/// The most bits that `corrupt` flips in a request: all of one sector's.
const MAX_BITS: u64 = 4096;

/// What one kind of rule accepts.
struct Grammar {
    keys: &'static [&'static str],
    /// The operations that it picks by default, and those that it picks only when asked.
    ops: &'static [Op],
    other_ops: &'static [Op],
    build: fn(&Fields) -> Result<Kind, Mistake>,
}

const COMMON_KEYS: [&str; 8] = [
    "op", "sectors", "queue", "nth", "after", "every", "p", "times",
];
const PLAIN: Grammar = Grammar {
    keys: &[],
    ops: &Op::ALL,
    other_ops: &[],
    build: |_| Ok(Kind::Error),
};
const KINDS: [(&str, Grammar); 10] = [
    ("error", PLAIN),
    (
        "bad-sector",
        Grammar {
            ops: &[Op::Read],
            build: |_| Ok(Kind::BadSector),
            ..PLAIN
        },
    ),
    (
        "delay",
        Grammar {
            keys: &["time", "jitter", "p99"],
            build: delay,
            ..PLAIN
        },
    ),
    (
        "throttle",
        Grammar {
            keys: &["iops", "bandwidth"],
            build: throttle,
            ..PLAIN
        },
    ),
    (
        "hang",
        Grammar {
            build: |_| Ok(Kind::Hang),
            ..PLAIN
        },
    ),
    (
        "drop",
        Grammar {
            ops: &[Op::Write, Op::Flush],
            other_ops: &[Op::Discard, Op::Zeroes],
            build: |_| Ok(Kind::Drop),
            ..PLAIN
        },
    ),
    (
        "corrupt",
        Grammar {
            keys: &["bits"],
            ops: &[Op::Read, Op::Write],
            build: corrupt,
            ..PLAIN
        },
    ),
    (
        "misdirect",
        Grammar {
            keys: &["to", "by"],
            ops: &[Op::Write],
            build: misdirect,
            ..PLAIN
        },
    ),
    (
        "tear",
        Grammar {
            keys: &["keep", "pattern", "unit", "then", "lose"],
            ops: &[Op::Write],
            build: tear,
            ..PLAIN
        },
    ),
    (
        "cut",
        Grammar {
            keys: &["lose"],
            build: |fields| Ok(Kind::Cut(lose(fields)?)),
            ..PLAIN
        },
    ),
];

/// Why a text is not a rule.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("column {column} of {rule:?}: {problem}")]
pub struct RuleError {
    rule: String,
    column: usize,
    problem: String,
}

impl RuleError {
    /// Where in the rule the mistake is, in characters from 1.
    pub fn column(&self) -> usize {
        self.column
    }
}

/// The keys of a rule with their values, in the order given.
struct Fields<'a> {
    kind: Word<'a>,
    pairs: Vec<(&'static str, Word<'a>)>,
}

impl FromStr for Rule {
    type Err = RuleError;

    fn from_str(text: &str) -> Result<Self, RuleError> {
        if text.len() > MAX_RULE_BYTES {
            let problem = format!("a rule holds at most {MAX_RULE_BYTES} bytes");
            return Err(RuleError {
                rule: text.chars().take(40).collect(),
                column: 1,
                problem,
            });
        }
        parse(Word::new(text, 0)).map_err(|Mistake(at, problem)| RuleError {
            rule: text.to_owned(),
            column: text[..at].chars().count() + 1,
            problem,
        })
    }
}

fn parse(whole: Word) -> Result<Rule, Mistake> {
    let mut parts = whole.split(',');
    let kind = parts.next().unwrap_or(whole);
    let (name, grammar) = kind.pick(
        "kind",
        &KINDS.each_ref().map(|(name, grammar)| (*name, grammar)),
    )?;
    let keys: Vec<_> = grammar
        .keys
        .iter()
        .chain(&COMMON_KEYS)
        .map(|&key| (key, ()))
        .collect();

    let mut fields = Fields {
        kind,
        pairs: Vec::new(),
    };
    let mut text = name.to_owned();
    for part in parts.filter(|part| !part.text.is_empty()) {
        let (key, value) = part.split_once(&['=']);
        let (key_name, ()) = key.pick(&format!("key for {name}"), &keys)?;
        let Some(value) = value.filter(|value| !value.text.is_empty()) else {
            return Err(key.mistake(format!("{key_name} needs a value, as in {key_name}=...")));
        };
        if fields.get(key_name).is_some() {
            return Err(key.mistake(format!("{key_name} is given twice")));
        }
        fields.pairs.push((key_name, value));
        text += &format!(",{key_name}={}", value.tidy());
    }
    let selector = selector(&fields, name, grammar)?;
    Ok(Rule {
        selector,
        trigger: trigger(&fields)?,
        kind: (grammar.build)(&fields)?,
        text,
    })
}

fn selector(fields: &Fields, name: &str, grammar: &Grammar) -> Result<Selector, Mistake> {
    let allowed: Vec<_> = grammar
        .ops
        .iter()
        .chain(grammar.other_ops)
        .map(|&op| (op.name(), op))
        .collect();
    let what = format!("operation for {name}");
    let ops = fields.read("op", |list| {
        list.split('+')
            .map(|op| Ok(op.pick(&what, &allowed)?.1))
            .collect()
    })?;
    let ops: Vec<Op> = ops.unwrap_or_else(|| grammar.ops.to_vec());
    if let (Some(sectors), [Op::Flush]) = (fields.get("sectors"), ops.as_slice()) {
        return Err(sectors.mistake("a flush has no sectors, so this rule would never fire"));
    }
    Ok(Selector {
        ops: Ops::of(&ops),
        sectors: fields.read("sectors", Word::sectors)?,
        queue: fields
            .number("queue", 0..=u16::MAX.into())?
            .map(|queue| queue as u16),
    })
}

fn trigger(fields: &Fields) -> Result<Trigger, Mistake> {
    fields.exclusive("nth", &["after", "every", "p"])?;
    let nth = fields.number("nth", 1..=u64::MAX)?;
    Ok(Trigger {
        after: nth
            .map(|nth| nth - 1)
            .or(fields.number("after", 0..=u64::MAX)?)
            .unwrap_or(0),
        last: nth.unwrap_or(u64::MAX),
        every: fields.number("every", 1..=u64::MAX)?.unwrap_or(1),
        probability: fields.read("p", Word::probability)?,
        times: fields.number("times", 1..=u64::MAX)?.unwrap_or(u64::MAX),
    })
}

fn delay(fields: &Fields) -> Result<Kind, Mistake> {
    let Some(time) = fields.read("time", Word::duration)? else {
        let hint = if fields.get("times").is_some() {
            " (times= limits how often it fires)"
        } else {
            ""
        };
        return Err(fields
            .kind
            .mistake(format!("delay needs a time, as in delay,time=5ms{hint}")));
    };
    let p99 = fields.read("p99", |word| match word.duration()? {
        p99 if p99 >= time && !time.is_zero() => Ok(p99),
        _ => Err(word.mistake("p99 cannot be less than time, the median, which cannot be 0")),
    })?;
    Ok(Kind::Delay {
        time,
        jitter: fields.read("jitter", Word::duration)?.unwrap_or_default(),
        p99,
    })
}

fn throttle(fields: &Fields) -> Result<Kind, Mistake> {
    let iops = fields.number("iops", 1..=u64::MAX)?;
    let bandwidth = fields.read("bandwidth", Word::bandwidth)?;
    if iops.or(bandwidth).is_none() {
        return Err(fields
            .kind
            .mistake("throttle needs a rate, as in iops=100 or bandwidth=10MiB"));
    }
    Ok(Kind::Throttle { iops, bandwidth })
}

fn corrupt(fields: &Fields) -> Result<Kind, Mistake> {
    Ok(Kind::Corrupt {
        bits: fields.number("bits", 1..=MAX_BITS)?.unwrap_or(1),
    })
}

fn misdirect(fields: &Fields) -> Result<Kind, Mistake> {
    fields.exclusive("to", &["by"])?;
    let to = fields.number("to", 0..=u64::MAX)?.map(Target::To);
    let by = fields.read("by", |word| match word.text.parse() {
        Ok(sectors) if sectors != 0 => Ok(Target::By(sectors)),
        _ => Err(word.is_not("a number of sectors other than 0, such as 8 or -8")),
    })?;
    Ok(Kind::Misdirect(to.or(by).unwrap_or(Target::Anywhere)))
}

fn tear(fields: &Fields) -> Result<Kind, Mistake> {
    use Pattern::{Garbage, Prefix, Random, Suffix};
    fields.exclusive("keep", &["pattern", "unit"])?;
    let patterns = [
        ("prefix", Prefix),
        ("suffix", Suffix),
        ("random", Random),
        ("garbage", Garbage),
    ];
    let shape = match fields.read("keep", Word::size)? {
        Some(bytes) => Shape::Keep(bytes),
        None => Shape::Pattern {
            pattern: fields.choice("pattern", &patterns)?.unwrap_or(Prefix),
            unit: fields.choice("unit", &[("512", 512), ("1", 1), ("4096", 4096)])?,
        },
    };
    let cut = Then::Cut(lose(fields)?);
    let then = fields
        .choice(
            "then",
            &[("cut", cut), ("error", Then::Error), ("ok", Then::Ok)],
        )?
        .unwrap_or(cut);
    match fields.get("lose") {
        Some(word) if then != cut => Err(word.mistake("lose applies only with then=cut")),
        _ => Ok(Kind::Tear { shape, then }),
    }
}

fn lose(fields: &Fields) -> Result<Lose, Mistake> {
    let choices = [
        ("all", Lose::All),
        ("none", Lose::None),
        ("random", Lose::Random),
    ];
    Ok(fields.choice("lose", &choices)?.unwrap_or_default())
}

impl<'a> Fields<'a> {
    fn get(&self, key: &str) -> Option<Word<'a>> {
        self.pairs
            .iter()
            .find(|(name, _)| *name == key)
            .map(|&(_, value)| value)
    }

    fn read<T>(
        &self,
        key: &str,
        read: impl FnOnce(Word<'a>) -> Result<T, Mistake>,
    ) -> Result<Option<T>, Mistake> {
        self.get(key).map(read).transpose()
    }

    fn number(&self, key: &str, range: RangeInclusive<u64>) -> Result<Option<u64>, Mistake> {
        self.read(key, |word| match word.number()? {
            value if value < *range.start() => {
                Err(word.mistake(format!("{key} starts at {}", range.start())))
            }
            value if value > *range.end() => {
                Err(word.mistake(format!("{key} is at most {}", range.end())))
            }
            value => Ok(value),
        })
    }

    fn choice<T: Copy>(
        &self,
        key: &str,
        choices: &[(&'static str, T)],
    ) -> Result<Option<T>, Mistake> {
        self.read(key, |word| {
            Ok(word.pick(&format!("value for {key}"), choices)?.1)
        })
    }

    fn exclusive(&self, key: &str, others: &[&str]) -> Result<(), Mistake> {
        match (
            self.get(key),
            others.iter().find(|other| self.get(other).is_some()),
        ) {
            (Some(word), Some(other)) => {
                Err(word.mistake(format!("{key} and {other} cannot go together")))
            }
            _ => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn case_and_spaces_do_not_matter() {
        let plain: Rule = "throttle,op=read+write,sectors=8-15,bandwidth=10MiB"
            .parse()
            .unwrap();
        assert_eq!(
            " THROTTLE , Op = Read + WRITE,\tsectors=8 - 15, BANDWIDTH=10 MIB,".parse(),
            Ok(plain)
        );
    }

    #[test]
    fn a_mistake_is_placed_and_explained() {
        for (text, column, problem) in [
            ("eror", 1, "did you mean \"error\""),
            ("badsector", 1, "did you mean \"bad-sector\""),
            ("error,sector=4", 7, "did you mean \"sectors\""),
            ("error, op=read+wirte", 16, "did you mean \"write\""),
            ("tear,pattern=garbge", 14, "did you mean \"garbage\""),
            ("error nth=1", 1, "commas"),
            ("", 1, "no kind"),
            ("tear,op=read", 9, "no operation for tear"),
            ("error,keep=1", 7, "no key for error"),
            ("error,nth=0", 11, "starts at 1"),
            ("error,nth", 7, "needs a value"),
            ("error,nth=1,nth=2", 13, "twice"),
            ("error,nth=1,every=2", 11, "cannot go together"),
            ("error,p=2", 9, "probability"),
            ("error,p=NaN", 9, "probability"),
            ("error,sectors=9-3", 15, "did you mean 3-9"),
            ("error,op=flush,sectors=1", 24, "never fire"),
            ("delay", 1, "needs a time"),
            ("delay,time=5", 12, "unit"),
            ("delay,time=5ms,p99=1ms", 20, "median"),
            ("throttle", 1, "needs a rate"),
            ("tear,then=ok,lose=all", 19, "then=cut"),
        ] {
            let error = text.parse::<Rule>().unwrap_err();
            assert!(
                error.column() == column && error.to_string().contains(problem),
                "{error}"
            );
        }
    }
}
