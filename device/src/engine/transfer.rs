//! Carries out one request on the store, as the rules' plan says.

use std::io;
use std::ops::Range;

use super::disk::Disk;
use super::shared::PendingCut;
use crate::block::{Op, RequestInfo};
use crate::config::Discard;
use crate::disk::{Attempt, Change, Durability, Receipt};
use crate::fault::{Access, Damage, Effect, Outcome, Plan};
use crate::sys::{Operation, Segment, segment};

/// What a request needs next.
pub(crate) enum Step {
    Succeed,
    Fail,
    /// It fails as a request that the device does not know.
    Refuse,
    /// The image must be synced, and then the request succeeds.
    Sync,
    /// io_uring must do this, and then [`Transfer::resume`] goes on.
    Wait(Operation),
    Cut(PendingCut),
}

/// A request with its data, on its way to or from a disk.
pub(crate) struct Transfer<'a> {
    pub(crate) disk: &'a Disk,
    pub(crate) info: RequestInfo,
    /// Whether a write of zeros may leave a hole.
    pub(crate) unmap: bool,
    pub(crate) data: &'a [Segment<'a>],
    pub(crate) plan: &'a Plan,
    pub(crate) receipt: &'a mut Receipt,
}

impl Transfer<'_> {
    /// Does all of it that can be done now. Unless it `may_wait` for io_uring, that is all of it.
    pub(crate) fn start(&mut self, may_wait: bool) -> io::Result<Step> {
        match self.plan.effect.as_ref().map(|effect| &effect.access) {
            _ if self.disk.store.image.is_null() => {}
            Some(Access::Skipped) => {}
            Some(Access::Damaged(damage)) if self.info.op == Op::Read => {
                self.read_damaged(&**damage)?
            }
            Some(Access::Damaged(damage)) => self.write_damaged(&**damage)?,
            None | Some(Access::At(_)) => {
                if let Attempt::WouldBlock(operation) = self.access(may_wait)? {
                    return Ok(Step::Wait(operation));
                }
            }
        }
        Ok(self.finish())
    }

    /// The step after io_uring has done `operation`. One that failed or came back short is done
    /// again by a call that blocks.
    pub(crate) fn resume(
        &mut self,
        operation: Operation,
        result: io::Result<u64>,
    ) -> io::Result<Step> {
        let moves_data = !matches!(operation, Operation::Allocate { .. });
        if !result.is_ok_and(|moved| moved == self.info.bytes || !moves_data) {
            return self.start(false);
        }
        self.disk.store.image.note_done(operation, &self.range());
        Ok(self.finish())
    }

    /// The access is over. Tells the rules if it rewrote its sectors, and says what follows.
    fn finish(&self) -> Step {
        if self.rewrites()
            && let Some(mut rules) = self.disk.shared.armed_rules()
        {
            rules.rewritten(&self.info, self.disk.number);
        }
        let needs_sync = match self.info.op {
            _ if self.disk.store.image.is_null() => false,
            Op::Read => false,
            Op::Flush => true,
            Op::Write | Op::Discard | Op::Zeroes => self.receipt.durability != Durability::OnFlush,
        };
        let effect = self.plan.effect.as_ref();
        match effect.map(|effect| (effect.outcome, &effect.access)) {
            Some((Outcome::Error, _)) => Step::Fail,
            Some((Outcome::Unsupported, _)) => Step::Refuse,
            Some((Outcome::PowerCut(lose), _)) => Step::Cut(PendingCut {
                rule: self.plan.rule,
                lose,
            }),
            Some((Outcome::Ok, Access::Skipped)) => Step::Succeed,
            _ if needs_sync => Step::Sync,
            _ => Step::Succeed,
        }
    }

    fn rewrites(&self) -> bool {
        let changes = match self.info.op {
            Op::Read | Op::Flush => false,
            Op::Write | Op::Zeroes => true,
            Op::Discard => self.disk.config.faults.discard == Discard::Zero,
        };
        changes
            && self
                .plan
                .effect
                .as_ref()
                .is_none_or(|effect| effect.rewrites)
    }

    fn access(&mut self, may_wait: bool) -> io::Result<Attempt> {
        let (store, range) = (&self.disk.store, self.range());
        let done = |()| Attempt::Done;
        let change = match self.info.op {
            _ if range.is_empty() => return Ok(Attempt::Done),
            Op::Read => {
                store.note_read(&range);
                return match may_wait {
                    true => store.image.try_read(&range, self.data),
                    false => store.image.read(&range, self.data).map(done),
                };
            }
            Op::Flush => return Ok(Attempt::Done),
            Op::Write => Change::Write(self.data),
            Op::Zeroes => Change::Zeroes { unmap: self.unmap },
            Op::Discard => match self.disk.config.faults.discard {
                Discard::Zero => Change::Discard,
                Discard::Keep => return Ok(Attempt::Done),
            },
        };
        store.change(&range, change, self.receipt, may_wait)
    }

    /// The image keeps the right data.
    fn read_damaged(&self, damage: &dyn Damage) -> io::Result<()> {
        let mut bytes = self.gather()?;
        damage.apply(&self.read_old()?, &mut bytes);
        segment::scatter(self.data, &bytes);
        Ok(())
    }

    /// The guest's buffers keep the right data. Blocks that the damaged write does not reach are
    /// not written at all.
    fn write_damaged(&mut self, damage: &dyn Damage) -> io::Result<()> {
        let mut bytes = self.read_old()?;
        let parts = damage.apply(&self.gather()?, &mut bytes);
        if self.plan.cuts_power() {
            self.receipt.durability = Durability::Immediate;
        }
        let start = self.range().start;
        for run in whole_blocks(parts, self.disk.config.block_size as usize) {
            let range = start + run.start as u64..start + run.end as u64;
            let data = [bytes[run].as_mut().into()];
            self.disk
                .store
                .change(&range, Change::Write(&data), self.receipt, false)?;
        }
        Ok(())
    }

    fn read_old(&self) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; self.info.bytes as usize];
        let image = &self.disk.store.image;
        image.read(&self.range(), &[bytes.as_mut_slice().into()])?;
        Ok(bytes)
    }

    fn gather(&self) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; self.info.bytes as usize];
        segment::gather_intact(self.data, &mut bytes)?;
        Ok(bytes)
    }

    /// The bytes of the disk that it reaches, which a rule may have moved.
    fn range(&self) -> Range<u64> {
        match self.plan.effect {
            Some(Effect {
                access: Access::At(offset),
                ..
            }) => offset..offset + self.info.bytes,
            _ => self.info.range(),
        }
    }
}

/// Widens ascending parts to whole blocks, and joins those that then touch.
fn whole_blocks(parts: Vec<Range<usize>>, block: usize) -> Vec<Range<usize>> {
    let mut runs: Vec<Range<usize>> = Vec::new();
    for part in parts {
        let blocks = part.start / block * block..part.end.next_multiple_of(block);
        match runs.last_mut() {
            Some(last) if last.end >= blocks.start => last.end = blocks.end,
            _ => runs.push(blocks),
        }
    }
    runs
}
