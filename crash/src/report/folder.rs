//! The output folder: the reports, an image for each example, and perhaps the recording.
//!
//! Nothing in it is written over one of the user's inputs.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};

use crate::cancel::Cancel;
use crate::image_file::save_image;
use crate::report::data::{MAX_EXAMPLES, Report};
use crate::report::invocation::path_word;
use crate::source::FileSource;

const REPORTS: [&str; 3] = ["report.json", "junit.xml", "report.html"];

/// Where a report is saved.
#[derive(Clone, Debug)]
pub struct OutputFolder {
    pub(super) path: PathBuf,
    inputs: Vec<PathBuf>,
}

impl OutputFolder {
    /// Names a folder, which need not exist. Saving there never replaces any of `inputs`.
    pub fn new(path: impl Into<PathBuf>, inputs: Vec<PathBuf>) -> Self {
        Self {
            path: path.into(),
            inputs,
        }
    }

    /// Where the report is as JSON.
    pub fn json(&self) -> PathBuf {
        self.path.join(REPORTS[0])
    }

    /// Where it is as a page.
    pub fn page(&self) -> PathBuf {
        self.path.join(REPORTS[2])
    }

    /// The image of the group at `place`, from 0.
    pub(super) fn image(&self, place: usize) -> PathBuf {
        self.path.join(format!("failure-{}.img", place + 1))
    }

    pub(super) fn recording(&self) -> PathBuf {
        self.path.join("recording")
    }

    /// The files that every run replaces.
    fn results(&self) -> impl Iterator<Item = PathBuf> {
        let reports = REPORTS.map(|name| self.path.join(name)).into_iter();
        reports.chain((0..MAX_EXAMPLES).map(|place| self.image(place)))
    }

    /// Fails if `output`, in this folder or not, is one of the inputs under any name.
    pub fn refuse_input(&self, output: &Path) -> Result<()> {
        let identity = |path: &Path| path.metadata().map(|file| (file.dev(), file.ino())).ok();
        let is_input = |written| self.inputs.iter().any(|it| identity(it) == Some(written));
        if identity(output).is_some_and(is_input) {
            bail!("{} is an input, so it cannot be written", output.display());
        }
        Ok(())
    }

    /// Fails now if a report, with a copy of the folder `recording`, could not be saved later.
    pub fn check(&self, recording: Option<&Path>) -> Result<()> {
        if self.path.metadata().is_ok_and(|found| !found.is_dir()) {
            bail!("{} is not a folder", self.path.display());
        }
        let copies = files_under(recording)?.into_iter();
        let copies = copies.map(|(_, name)| self.recording().join(name));
        let mut outputs = self.results().chain(copies);
        outputs.try_for_each(|output| self.refuse_input(&output))
    }

    /// Makes the folder.
    pub fn make(&self) -> Result<()> {
        make(&self.path)
    }

    /// Writes every form of `report` and its images in place of an earlier run's, and gives each
    /// example its `image` and `command`. Other files are left alone.
    pub fn save(&self, report: &mut Report, cancel: &Cancel) -> Result<()> {
        self.check(report.recording.as_deref())?;
        self.make()?;
        for old in self
            .results()
            .filter(|path| path.symlink_metadata().is_ok())
        {
            std::fs::remove_file(&old)
                .with_context(|| format!("cannot remove {}", old.display()))?;
        }
        for (from, name) in files_under(report.recording.as_deref())? {
            let to = self.recording().join(name);
            to.parent().map(make).transpose()?;
            save_image(&FileSource::open(from)?, &to, cancel)?;
        }
        for place in 0..report.images.len() {
            save_image(&*report.images[place], &self.image(place), cancel)?;
            if let Some(mut example) = report.groups[place].example.take() {
                example.image = Some(path_word(&self.image(place)));
                example.command = Some(report.command(&example, &self.recording()));
                if let Some(only) = &mut report.only_state {
                    *only = example.clone();
                }
                report.groups[place].example = Some(example);
            }
        }
        let json = serde_json::to_string_pretty(report)? + "\n";
        for (name, text) in REPORTS.iter().zip([json, report.junit(), report.html()]) {
            let path = self.path.join(name);
            std::fs::write(&path, text)
                .with_context(|| format!("cannot write {}", path.display()))?;
        }
        Ok(())
    }
}

fn make(folder: &Path) -> Result<()> {
    std::fs::create_dir_all(folder).with_context(|| format!("cannot make {}", folder.display()))
}

/// The path of each regular file under `folder`, and its name relative to that.
fn files_under(folder: Option<&Path>) -> Result<Vec<(PathBuf, PathBuf)>> {
    let mut files = Vec::new();
    let mut waiting = Vec::from_iter(folder.map(|top| (top.to_owned(), PathBuf::new())));
    while let Some((path, name)) = waiting.pop() {
        let entries = path.read_dir();
        for entry in entries.with_context(|| format!("cannot read {}", path.display()))? {
            let entry = entry?;
            let found = (entry.path(), name.join(entry.file_name()));
            match entry.file_type()? {
                kind if kind.is_dir() => waiting.push(found),
                kind if kind.is_file() => files.push(found),
                _ => {}
            }
        }
    }
    Ok(files)
}
