//! `hang`: the request does not start until the rule is removed.

use crate::fault::fields::Fields;
use crate::fault::kind::{Context, FaultKind, Grammar, Injection, Syntax};
use crate::fault::plan::Hold;
use crate::fault::token::SyntaxError;

#[derive(Clone, Debug, PartialEq)]
pub(in crate::fault) struct Hang;

impl Syntax for Hang {
    const GRAMMAR: Grammar = Grammar::new("hang", "no answer until the rule is removed");

    fn parse(_: &Fields) -> Result<Self, SyntaxError> {
        Ok(Self)
    }
}

impl FaultKind for Hang {
    fn fire(&mut self, _: &mut Context) -> Option<Injection> {
        Some(Injection::Hold(Hold::Forever, "hangs".into()))
    }

    fn only_holds(&self) -> bool {
        true
    }
}
