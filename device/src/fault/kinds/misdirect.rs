//! `misdirect`: a write lands somewhere else, and its own sectors keep their old data.

use crate::block::{Geometry, Op, SECTOR};
use crate::fault::fields::Fields;
use crate::fault::kind::{Context, FaultKind, Grammar, Injection, Syntax};
use crate::fault::plan::{Access, Effect, Outcome};
use crate::fault::token::SyntaxError;

/// Where the write lands, in sectors.
#[derive(Clone, Debug, PartialEq)]
pub(in crate::fault) enum Misdirect {
    To(u64),
    By(i64),
    Anywhere,
}

impl Syntax for Misdirect {
    const GRAMMAR: Grammar = Grammar {
        keys: &["to", "by"],
        ops: &[Op::Write],
        ..Grammar::new("misdirect", "[to=SECTOR | by=SECTORS]")
    };

    fn parse(fields: &Fields) -> Result<Self, SyntaxError> {
        fields.exclusive("to", &["by"])?;
        let to = fields.number("to", 0..=u64::MAX)?.map(Self::To);
        let by = fields.read("by", |token| match token.text.parse() {
            Ok(sectors) if sectors != 0 => Ok(Self::By(sectors)),
            _ => Err(token.is_not("a number of sectors other than 0, such as 8 or -8")),
        })?;
        Ok(to.or(by).unwrap_or(Self::Anywhere))
    }
}

impl FaultKind for Misdirect {
    /// Chooses a block where the write fits, other than its own. A place off the disk wraps around.
    fn fire(&mut self, context: &mut Context) -> Option<Injection> {
        let (request, disk) = (context.request, context.disk);
        let per_block = i128::from(disk.block / SECTOR);
        let places = (disk.size - request.bytes) / disk.block + 1;
        let own = i128::from(request.sector) / per_block;
        let place = match *self {
            Self::To(sector) => (i128::from(sector) / per_block).min(i128::from(places - 1)),
            Self::By(sectors) => own + i128::from(sectors) / per_block,
            Self::Anywhere => own + 1 + i128::from(context.random.below(places - 1)),
        };
        let place = place.rem_euclid(places.into());
        (place != own).then(|| {
            let offset = place as u64 * disk.block;
            let effect = Effect::new(Access::At(offset), Outcome::Ok);
            Injection::Effect(effect, format!("lands at sector {}", offset / SECTOR))
        })
    }

    fn check(&self, disk: Geometry) -> Result<(), String> {
        let sectors = disk.size / SECTOR;
        match *self {
            Self::To(sector) if sector >= sectors => {
                Err(format!("the disk has only {sectors} sectors"))
            }
            _ => Ok(()),
        }
    }
}
