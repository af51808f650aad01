//! `tear`: only part of a write is stored. Then the power fails, or the write fails or succeeds.

use std::ops::Range;

use super::cut::Cut;
use crate::block::Op;
use crate::fault::fields::Fields;
use crate::fault::kind::{Context, FaultKind, Grammar, Injection, Syntax};
use crate::fault::plan::{Access, Damage, Effect, Outcome};
use crate::fault::token::SyntaxError;
use crate::fault::token::Token;
use crate::powercut::{self, Pattern};

const PATTERNS: [(&str, Pattern); 4] = [
    ("prefix", Pattern::Prefix),
    ("suffix", Pattern::Suffix),
    ("random", Pattern::Random),
    ("garbage", Pattern::Garbage),
];

#[derive(Clone, Debug, PartialEq)]
pub(in crate::fault) struct Tear {
    shape: Shape,
    then: Outcome,
}

/// Which part of the write is stored.
#[derive(Clone, Copy, Debug, PartialEq)]
enum Shape {
    Keep(u64),
    Pattern {
        pattern: Pattern,
        unit: Option<usize>,
    },
}

impl Syntax for Tear {
    const GRAMMAR: Grammar = Grammar {
        keys: &["keep", "pattern", "unit", "then", "lose"],
        ops: &[Op::Write],
        ..Grammar::new(
            "tear",
            "[keep=BYTES | pattern=prefix|suffix|random|garbage, unit=512|1]\n\
             [then=cut|error|ok] [lose=all|none|random]",
        )
    };

    fn parse(fields: &Fields) -> Result<Self, SyntaxError> {
        fields.exclusive("keep", &["pattern", "unit"])?;
        let shape = match fields.read("keep", Token::size)? {
            Some(bytes) => Shape::Keep(bytes),
            None => Shape::Pattern {
                pattern: fields
                    .choice("pattern", &PATTERNS)?
                    .unwrap_or(Pattern::Prefix),
                unit: fields.choice("unit", &[("512", 512), ("1", 1), ("4096", 4096)])?,
            },
        };
        let cut = Outcome::PowerCut(Cut::parse(fields)?.0);
        let outcomes = [("cut", cut), ("error", Outcome::Error), ("ok", Outcome::Ok)];
        let then = fields.choice("then", &outcomes)?.unwrap_or(cut);
        match fields.get("lose") {
            Some(token) if then != cut => Err(token.error("lose applies only with then=cut")),
            _ => Ok(Self { shape, then }),
        }
    }
}

impl FaultKind for Tear {
    fn fire(&mut self, context: &mut Context) -> Option<Injection> {
        let len = context.request.bytes;
        let tear = match self.shape {
            Shape::Keep(bytes) => powercut::Tear::Prefix {
                bytes: bytes.min(len) as usize,
            },
            Shape::Pattern { pattern, unit } => {
                let unit = unit.unwrap_or(context.disk.physical_block as usize);
                powercut::Tear::choose(pattern, unit, len as usize, context.random.next())
            }
        };
        let effect = Effect::new(Access::Damaged(Box::new(tear)), self.then);
        Some(Injection::Effect(effect, format!("torn, {tear}")))
    }
}

impl Damage for powercut::Tear {
    fn apply(&self, source: &[u8], target: &mut [u8]) -> Vec<Range<usize>> {
        powercut::Tear::apply(self, source, target);
        self.stored(source.len())
    }

    fn as_tear(&self) -> Option<powercut::Tear> {
        Some(*self)
    }
}
