//! `cut`: the power fails, and the request is not carried out.

use crate::event::Lose;
use crate::fault::fields::Fields;
use crate::fault::kind::{Context, FaultKind, Grammar, Injection, Syntax};
use crate::fault::plan::{Access, Effect, Outcome};
use crate::fault::token::SyntaxError;

#[derive(Clone, Debug, PartialEq)]
pub(in crate::fault) struct Cut(pub(super) Lose);

impl Syntax for Cut {
    const GRAMMAR: Grammar = Grammar {
        keys: &["lose"],
        ..Grammar::new("cut", "[lose=all|none|random]")
    };

    fn parse(fields: &Fields) -> Result<Self, SyntaxError> {
        let choices = [
            ("all", Lose::All),
            ("none", Lose::None),
            ("random", Lose::Random),
        ];
        Ok(Self(fields.choice("lose", &choices)?.unwrap_or_default()))
    }
}

impl FaultKind for Cut {
    fn fire(&mut self, _: &mut Context) -> Option<Injection> {
        let effect = Effect::new(Access::Skipped, Outcome::PowerCut(self.0));
        Some(Injection::Effect(effect, "the power fails".into()))
    }
}
