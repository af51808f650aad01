//! `drop`: the request succeeds, and changes nothing.

use crate::block::Op;
use crate::fault::fields::Fields;
use crate::fault::kind::{Context, FaultKind, Grammar, Injection, Syntax};
use crate::fault::plan::{Access, Effect, Outcome};
use crate::fault::token::SyntaxError;

#[derive(Clone, Debug, PartialEq)]
pub(in crate::fault) struct Drop;

impl Syntax for Drop {
    const GRAMMAR: Grammar = Grammar {
        ops: &[Op::Write, Op::Flush],
        other_ops: &[Op::Discard, Op::Zeroes],
        ..Grammar::new("drop", "a write or flush is acknowledged and ignored")
    };

    fn parse(_: &Fields) -> Result<Self, SyntaxError> {
        Ok(Self)
    }
}

impl FaultKind for Drop {
    fn fire(&mut self, _: &mut Context) -> Option<Injection> {
        let effect = Effect::new(Access::Skipped, Outcome::Ok);
        Some(Injection::Effect(effect, "acknowledged and ignored".into()))
    }
}
