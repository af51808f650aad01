//! The file that keeps each page that a workload's files have held, once, one after another.

use std::collections::HashMap;
use std::fs::File;
use std::io::{BufRead, Read};
use std::os::unix::fs::FileExt;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use faultblk_crash::stored;
use faultblk_model::{BLOCK, Pages, hash_page};

/// The default has no pages.
#[derive(Default)]
pub(crate) struct PageFile {
    file: Option<File>,
    /// By the page's hash.
    offsets: HashMap<u64, u64>,
}

impl PageFile {
    pub(crate) fn open(path: &Path) -> Result<Self> {
        let (mut reader, mut page) = (stored::open(path)?, [0; BLOCK as usize]);
        let mut offsets = HashMap::new();
        for offset in (0..).step_by(page.len()) {
            if reader.fill_buf()?.is_empty() {
                break;
            }
            reader
                .read_exact(&mut page)
                .context("it ends inside a page")?;
            offsets.insert(hash_page(&page), offset);
        }
        let file = Some(reader.into_inner());
        Ok(Self { file, offsets })
    }

    /// The pages with these hashes, one after another.
    pub(crate) fn fetch(&self, hashes: &[u64]) -> Result<Vec<u8>> {
        ensure!(hashes.len() <= 4096, "the agent asks for too many pages");
        let page = |&hash: &u64| {
            self.get(hash)
                .context("the recording lacks a page that its steps name")
        };
        Ok(hashes
            .iter()
            .map(page)
            .collect::<Result<Vec<_>>>()?
            .concat())
    }
}

impl Pages for PageFile {
    fn get(&self, hash: u64) -> Option<Vec<u8>> {
        let (offset, mut page) = (*self.offsets.get(&hash)?, vec![0; BLOCK as usize]);
        self.file.as_ref()?.read_exact_at(&mut page, offset).ok()?;
        Some(page)
    }
}
