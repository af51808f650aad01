//! Where in its source a stopped thread is.

use std::collections::HashMap;
use std::ops::Range;

use faultblk_model::Frame;
use framehop::x86_64::UnwindRegsX86_64;

use crate::binary::Binaries;
use crate::sys::{self, Tid};
use crate::tracee::Tracee;

/// So many frames are unwound, and tell one stack from another.
const DEPTH: usize = 32;
/// So many are named.
const NAMED: usize = 12;
/// The stack is read in pieces of this size.
const PIECE: u64 = 4096;

/// The starts of the names of functions that belong to a language's own library.
const LIBRARY_FUNCTIONS: [&str; 13] = [
    "std::",
    "<std::",
    "<&std::",
    "core::",
    "alloc::",
    "_IO_",
    "__",
    "_start",
    "runtime.",
    "runtime/",
    "syscall.",
    "os.",
    "internal/",
];
/// Parts of the paths of that library's sources.
const LIBRARY_FILES: [&str; 2] = ["/rustc/", "/usr/include/"];

pub(crate) struct Stacks<'a> {
    binaries: &'a mut Binaries,
    threads: HashMap<Tid, Code>,
    /// The number of each stack that has been met.
    numbers: HashMap<(Vec<u64>, Vec<Frame>), u32>,
}

/// What a thread can run.
#[derive(Default)]
struct Code {
    /// Each with our address for its start, or 0 if it is of no binary.
    regions: Vec<(Range<u64>, u64)>,
    #[cfg(feature = "python")]
    python: Option<crate::python::Interpreter>,
}

impl<'a> Stacks<'a> {
    pub(crate) fn new(binaries: &'a mut Binaries) -> Self {
        Self {
            binaries,
            threads: HashMap::new(),
            numbers: HashMap::new(),
        }
    }

    /// Is called when a thread has ended, or runs another program.
    pub(crate) fn forget(&mut self, tracee: Tracee) {
        self.threads.remove(&tracee.0);
    }

    /// The number of the thread's stack, with its frames if it is new.
    pub(crate) fn of(&mut self, tracee: Tracee) -> Option<(u32, Option<Vec<Frame>>)> {
        let registers = sys::registers(tracee.0).ok()?;
        let code = self.threads.entry(tracee.0).or_default();
        let addresses = code.unwind(tracee, &registers, self.binaries);
        let key = (addresses, Vec::new());
        #[cfg(feature = "python")]
        let key = match code
            .python
            .as_mut()
            .and_then(|it| it.frames(tracee, registers.fs_base))
        {
            Some(frames) if !frames.is_empty() => (Vec::new(), frames),
            _ => key,
        };
        if let Some(&number) = self.numbers.get(&key) {
            return Some((number, None));
        }
        let native = key
            .0
            .iter()
            .flat_map(|&address| self.binaries.frames(address));
        let frames = native
            .filter(|it| !is_library(it))
            .chain(key.1.clone())
            .take(NAMED)
            .collect();
        let number = self.numbers.len() as u32;
        self.numbers.insert(key, number);
        Some((number, Some(frames)))
    }
}

fn is_library(frame: &Frame) -> bool {
    LIBRARY_FUNCTIONS
        .iter()
        .any(|start| frame.function.starts_with(start))
        || LIBRARY_FILES.iter().any(|part| frame.file.contains(part))
}

impl Code {
    fn translate(&self, address: u64) -> Option<u64> {
        let (region, start) = self.regions.iter().find(|it| it.0.contains(&address))?;
        Some(if *start == 0 {
            0
        } else {
            start.wrapping_add(address - region.start)
        })
    }

    fn read_regions(&mut self, tracee: Tracee, binaries: &mut Binaries) {
        self.regions.clear();
        for mapping in tracee.mappings().into_iter().filter(|it| it.is_executable) {
            let path = tracee.mapped_file(&mapping.addresses).unwrap_or_default();
            #[cfg(feature = "python")]
            if path.file_name().is_some_and(|it| {
                it.to_string_lossy()
                    .trim_start_matches("lib")
                    .starts_with("python")
            }) {
                self.python.get_or_insert_default();
            }
            let start = binaries.address_of(&path, mapping.offset);
            self.regions.push((mapping.addresses, start.unwrap_or(0)));
        }
    }

    /// Our addresses for the frames, innermost first.
    fn unwind(
        &mut self,
        tracee: Tracee,
        at: &libc::user_regs_struct,
        binaries: &mut Binaries,
    ) -> Vec<u64> {
        let mut pieces = HashMap::new();
        let mut read = |address: u64| {
            let start = address / PIECE * PIECE;
            let piece = pieces
                .entry(start)
                .or_insert_with(|| tracee.read(start, PIECE as usize));
            let word = piece
                .as_ref()
                .and_then(|it| it.get((address - start) as usize..)?.first_chunk());
            word.map(|it| u64::from_ne_bytes(*it)).ok_or(())
        };
        let mut registers = UnwindRegsX86_64::new(at.rip, at.rsp, at.rbp);
        let (mut addresses, mut next, mut is_fresh) = (Vec::new(), Some(at.rip), false);
        while let Some(address) = next.filter(|_| addresses.len() < DEPTH) {
            if self.translate(address).is_none() && !std::mem::replace(&mut is_fresh, true) {
                self.read_regions(tracee, binaries);
            }
            let Some(ours) = self.translate(address).filter(|&it| it != 0) else {
                break;
            };
            next = binaries.unwind(ours, addresses.is_empty(), &mut registers, &mut read);
            addresses.push(ours);
        }
        addresses
    }
}
