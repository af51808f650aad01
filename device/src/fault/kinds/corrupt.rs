//! `corrupt`: bits are flipped in what is read, or in what is stored.

use std::collections::BTreeSet;
use std::ops::Range;

use crate::block::{Op, SECTOR};
use crate::fault::fields::Fields;
use crate::fault::kind::{Context, FaultKind, Grammar, Injection, Syntax};
use crate::fault::plan::{Access, Damage, Effect, Outcome};
use crate::fault::token::SyntaxError;

/// The most bits that are flipped in a request: all of one sector's.
const MAX_BITS: u64 = 4096;

#[derive(Clone, Debug, PartialEq)]
pub(in crate::fault) struct Corrupt {
    bits: u64,
}

/// The bits to flip, counted from the start of the data.
struct Flips(BTreeSet<u64>);

impl Syntax for Corrupt {
    const GRAMMAR: Grammar = Grammar {
        keys: &["bits"],
        ops: &[Op::Read, Op::Write],
        ..Grammar::new("corrupt", "[bits=N]")
    };

    fn parse(fields: &Fields) -> Result<Self, SyntaxError> {
        let bits = fields.number("bits", 1..=MAX_BITS)?.unwrap_or(1);
        Ok(Self { bits })
    }
}

impl FaultKind for Corrupt {
    fn fire(&mut self, context: &mut Context) -> Option<Injection> {
        let [start, end] = [context.sectors.start, context.sectors.end]
            .map(|sector| (sector - context.request.sector) * SECTOR * 8);
        let mut bits = BTreeSet::new();
        while (bits.len() as u64) < self.bits.min(end - start) {
            bits.insert(start + context.random.below(end - start));
        }
        let (first, count) = (bits.first()?, bits.len());
        let words = format!(
            "bit {} of byte {} flipped, {count} in all",
            first % 8,
            first / 8
        );
        let effect = Effect {
            rewrites: true,
            ..Effect::new(Access::Damaged(Box::new(Flips(bits))), Outcome::Ok)
        };
        Some(Injection::Effect(effect, words))
    }
}

impl Damage for Flips {
    fn apply(&self, source: &[u8], target: &mut [u8]) -> Vec<Range<usize>> {
        target.copy_from_slice(source);
        for bit in &self.0 {
            target[(bit / 8) as usize] ^= 1 << (bit % 8);
        }
        std::iter::once(0..target.len()).collect()
    }
}
