//! `error`: the request fails, and changes nothing.

use crate::fault::fields::Fields;
use crate::fault::kind::{Context, FaultKind, Grammar, Injection, Syntax};
use crate::fault::plan::{Access, Effect, Outcome};
use crate::fault::token::SyntaxError;

#[derive(Clone, Debug, PartialEq)]
pub(in crate::fault) struct Error;

impl Syntax for Error {
    const GRAMMAR: Grammar = Grammar::new("error", "fails with IOERR");

    fn parse(_: &Fields) -> Result<Self, SyntaxError> {
        Ok(Self)
    }
}

impl FaultKind for Error {
    fn fire(&mut self, _: &mut Context) -> Option<Injection> {
        let effect = Effect::new(Access::Skipped, Outcome::Error);
        Some(Injection::Effect(effect, "fails".into()))
    }
}
