//! `bad-sector`: reads of a sector fail until it is rewritten.
//!
//! With no trigger, all the rule's sectors are bad from the start. With one, the sectors of each
//! read that meets it go bad.

use std::ops::Range;

use crate::block::Op;
use crate::fault::fields::Fields;
use crate::fault::kind::{Context, FaultKind, Grammar, Injection, Syntax};
use crate::fault::plan::{Access, Effect, Outcome};
use crate::fault::ranges::Ranges;
use crate::fault::selector::{Selector, Trigger};
use crate::fault::token::SyntaxError;

#[derive(Clone, Debug, PartialEq)]
pub(in crate::fault) struct BadSector {
    bad: Ranges,
    /// Whether further sectors go bad when the trigger is met.
    spreads: bool,
}

impl Syntax for BadSector {
    const GRAMMAR: Grammar = Grammar {
        ops: &[Op::Read],
        ..Grammar::new("bad-sector", "reads fail until the sector is rewritten")
    };

    fn parse(fields: &Fields) -> Result<Self, SyntaxError> {
        let spreads = Trigger::parse(fields)? != Trigger::ALWAYS;
        let mut bad = Ranges::default();
        if !spreads {
            bad.insert(Selector::parse(fields, &Self::GRAMMAR)?.range());
        }
        Ok(Self { bad, spreads })
    }
}

impl FaultKind for BadSector {
    fn fire(&mut self, context: &mut Context) -> Option<Injection> {
        if self.spreads {
            self.bad.insert(context.sectors.clone());
        }
        self.lasting(context)
    }

    fn lasting(&mut self, context: &mut Context) -> Option<Injection> {
        self.bad.overlaps(&context.sectors).then(|| {
            let effect = Effect::new(Access::Skipped, Outcome::Error);
            Injection::Effect(effect, "fails on a bad sector".into())
        })
    }

    fn rewritten(&mut self, sectors: &Range<u64>) {
        self.bad.remove(sectors);
    }
}
