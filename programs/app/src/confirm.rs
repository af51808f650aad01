//! Tries a failure of the model on real file systems.
//!
//! The program's calls are made again in a guest, with the writeback and the commits that lead to
//! the failing state. Then the power is cut, the kernel recovers the disk, and the check runs. Only
//! that counts, so a failure that is confirmed owes nothing to the model.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use anyhow::{Result, bail};
use faultblk_agent::protocol::Request;
use faultblk_crash::{Blame, FileSource, Source};
use faultblk_host::lock;
use faultblk_model::{Cut, Model, Trace};

use crate::config::Config;
use crate::filesystem::FileSystem;
use crate::guest::Guest;
use crate::recovery::CachedCheck;
use crate::session::Stage;
use crate::steps::told;
use crate::template::Template;

/// A cause that has not been seen is tried with at most so many of its states.
const ATTEMPTS: u32 = 3;

pub(crate) struct Confirmer {
    config: Arc<Config>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    guest: Option<Guest>,
    template: Option<Template>,
    /// By a cause's place: how often it has been tried, and what that showed.
    tried: HashMap<String, (u32, Blame)>,
}

impl Confirmer {
    pub(crate) fn new(config: Arc<Config>) -> Self {
        Self {
            config,
            state: Mutex::default(),
        }
    }

    /// Tells `blame` where `cut` was seen, and gives the first disk that fails.
    pub(crate) fn confirm(
        &self,
        stage: &Stage,
        trace: &Trace,
        cut: &Cut,
        blame: &mut Blame,
    ) -> Result<Option<Arc<dyn Source>>> {
        let config = &self.config;
        blame.must_be_seen = config.is_volume_chosen && trace.rules.model == Model::Linux;
        if !config.confirms() {
            let why = if config.native {
                "--native ran without --confirm"
            } else {
                "--no-confirm was given"
            };
            blame.not_tried = Some(why.into());
            return Ok(None);
        }
        let State {
            guest,
            template,
            tried,
        } = &mut *lock(&self.state);
        let (attempts, known) = tried.entry(blame.place.clone()).or_default();
        let mut image = None;
        if known.seen_on.is_empty() && *attempts < ATTEMPTS {
            *attempts += 1;
            known.not_reproduced_on.clear();
            let others: &[_] = if config.is_volume_chosen {
                &[]
            } else {
                &FileSystem::ALL
            };
            let template = match template {
                Some(template) => template,
                None => template.insert(Template::new(config.clone(), others)?),
            };
            for &file_system in &template.file_systems {
                let mut on = template.reuse(guest.take())?;
                on.file_system = file_system;
                match reproduce(stage, &mut on, trace, cut) {
                    Ok((None, _)) => known.not_reproduced_on.push(file_system.to_string()),
                    Ok((Some(disk), is_sound)) => {
                        known.seen_on.push(file_system.to_string());
                        image.get_or_insert(Arc::new(disk) as Arc<dyn Source>);
                        if !is_sound {
                            continue;
                        }
                    }
                    Err(error) => {
                        config.cancel.check()?;
                        let why = format!("it could not be tried on {file_system}: {error:#}");
                        config.note(known.not_tried.insert(why));
                        continue;
                    }
                }
                *guest = Some(on);
            }
        }
        (blame.seen_on, blame.not_reproduced_on) =
            (known.seen_on.clone(), known.not_reproduced_on.clone());
        blame.not_tried = known.not_tried.clone();
        Ok(image)
    }
}

/// Gives the disk that the cut left if the check fails on it, and whether the guest can go on.
fn reproduce(
    stage: &Stage,
    guest: &mut Guest,
    trace: &Trace,
    cut: &Cut,
) -> Result<(Option<FileSource>, bool)> {
    let (durable, ops) = trace.replay(cut);
    stage.mount(guest, trace)?;
    guest.agent.write(
        &Request::Show(trace.seen_at(0).edits_to(&durable)),
        &stage.pages,
    )?;
    guest.sync()?;
    guest.agent.write(&Request::Replay(ops), &stage.pages)?;
    // The copy lives on as an open file.
    let folder = faultblk_vm::scratch::files()?;
    let path = folder.path().join("cut.img");
    guest.save(&path)?;
    let disk = FileSource::open(path)?;
    guest.unmount()?;
    guest.load(&disk)?;
    let checked = CachedCheck::default().examine(
        guest,
        &told(trace.promised_at(cut.point)),
        Some(&[].into()),
    )?;
    match checked.failure {
        Some(failure) if failure.class.is_some() => bail!("{}", failure.cause),
        failure => Ok((failure.map(|_| disk), checked.is_guest_sound)),
    }
}
