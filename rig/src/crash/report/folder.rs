//! The output folder: the reports, an image for each example, and a script's recording.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};

use super::{Example, MAX_EXAMPLES, Report};
use crate::crash::args::path_word;
use crate::crash::image;
use crate::crash::source::{Input, Source};
use crate::crash::states::Cache;
use crate::crash::workload::{Durable, Recording};

const REPORTS: [&str; 3] = ["report.json", "junit.xml", "report.html"];

pub(crate) struct Folder(pub(crate) PathBuf);

/// Fails if writing `output` would replace one of `inputs`.
pub(crate) fn refuse_to_replace(output: &Path, inputs: &[PathBuf]) -> Result<()> {
    let identity = |path: &Path| path.metadata().map(|file| (file.dev(), file.ino())).ok();
    if identity(output)
        .is_some_and(|written| inputs.iter().any(|input| identity(input) == Some(written)))
    {
        bail!("{} is an input, so it cannot be written", output.display());
    }
    Ok(())
}

impl Folder {
    pub(crate) fn json(&self) -> PathBuf {
        self.0.join(REPORTS[0])
    }

    pub(crate) fn page(&self) -> PathBuf {
        self.0.join(REPORTS[2])
    }

    /// That of the group at `place`, from 0.
    pub(super) fn image(&self, place: usize) -> PathBuf {
        self.0.join(format!("failure-{}.img", place + 1))
    }

    pub(super) fn recording(&self) -> Recording {
        Recording(self.0.join("recording"))
    }

    /// The files that every run replaces.
    fn results(&self) -> impl Iterator<Item = PathBuf> {
        REPORTS
            .map(|name| self.0.join(name))
            .into_iter()
            .chain((0..MAX_EXAMPLES).map(|place| self.image(place)))
    }

    /// Fails now if the results could not be written later without harm to `inputs`.
    pub(crate) fn admit(&self, inputs: &[PathBuf], with_recording: bool) -> Result<()> {
        if self.0.metadata().is_ok_and(|found| !found.is_dir()) {
            bail!("{} is not a folder", self.0.display());
        }
        let recording = self
            .recording()
            .files()
            .into_iter()
            .filter(|_| with_recording);
        self.results()
            .chain(recording)
            .try_for_each(|output| refuse_to_replace(&output, inputs))
    }

    pub(crate) fn make(&self) -> Result<()> {
        std::fs::create_dir_all(&self.0)
            .with_context(|| format!("cannot make {}", self.0.display()))
    }

    /// Makes the folder, and removes an earlier run's results. Other files are left alone.
    pub(crate) fn clear(&self) -> Result<()> {
        self.make()?;
        for old in self
            .results()
            .filter(|path| path.symlink_metadata().is_ok())
        {
            std::fs::remove_file(&old)
                .with_context(|| format!("cannot remove {}", old.display()))?;
        }
        Ok(())
    }

    pub(crate) fn save_image(&self, place: usize, content: &dyn Source) -> Result<()> {
        image::save(content, &self.image(place)).map(drop)
    }

    pub(crate) fn save_recording(&self, from: &Recording) -> Result<()> {
        let to = self.recording();
        Self(to.0.clone()).make()?;
        let mut pairs = from.files().into_iter().zip(to.files());
        pairs.try_for_each(|(from, to)| image::save(&Input::open(&from)?, &to).map(drop))
    }

    /// Gives each example its image and command, and writes every form of the report.
    pub(crate) fn save_report(&self, report: &mut Report) -> Result<()> {
        let words = self.command_words(report);
        for (place, group) in report.groups.iter_mut().enumerate() {
            if let Some(example) = &mut group.example {
                example.image = Some(path_word(&self.image(place)));
                example.command = Some(command(&words, example));
            }
        }
        let forms = [
            serde_json::to_string_pretty(report)? + "\n",
            report.junit(),
            report.html(),
        ];
        for (path, text) in REPORTS.map(|name| self.0.join(name)).iter().zip(forms) {
            std::fs::write(path, text)
                .with_context(|| format!("cannot write {}", path.display()))?;
        }
        Ok(())
    }

    /// The options that check a state just as `report` did.
    fn command_words(&self, report: &Report) -> Vec<String> {
        let (settings, mut words) = (&report.settings, report.input.clone());
        let mut add = |name: &str, value: String| words.extend([name.into(), value]);
        if report.input.is_empty() {
            add("--recording", path_word(&self.recording().0));
        }
        if settings.cache != Cache::default() {
            add("--cache", settings.cache.to_string());
        }
        if let Some(durable) = settings.durable {
            add(
                "--durable",
                if durable == Durable::Call {
                    "call"
                } else {
                    "fsync"
                }
                .into(),
            );
        }
        if let Some((check, seconds)) = settings.check.clone().zip(settings.timeout_seconds) {
            add("--check", check);
            add("--timeout", format!("{seconds}s"));
        }
        words
    }
}

fn command(words: &[String], example: &Example) -> String {
    let mut line = "faultblk crash".to_owned();
    let workload = example
        .workload
        .map(|number| ["--workload".into(), number.to_string()]);
    let state = ["--state".into(), example.state.clone()];
    for word in words.iter().chain(workload.iter().flatten()).chain(&state) {
        let is_plain = |c: char| c.is_ascii_alphanumeric() || "+,-./:@_".contains(c);
        line += &match !word.is_empty() && word.chars().all(is_plain) {
            true => format!(" {word}"),
            false => format!(" '{}'", word.replace('\'', r"'\''")),
        };
    }
    line
}
