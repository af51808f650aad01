//! Programs and libraries: how to unwind a frame of one, and which source line an address is.
//!
//! Each binary has a range of addresses of its own here, wherever processes have loaded it. So one
//! unwinder serves them all, and a stack is the same in every process.

use std::borrow::Cow;
use std::collections::HashMap;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use addr2line::{Loader, demangle_auto};
use faultblk_host::text::Printable;
use faultblk_model::Frame;
use framehop::x86_64::{CacheX86_64, UnwindRegsX86_64, UnwinderX86_64};
use framehop::{ExplicitModuleSectionInfo, FrameAddress, Module, Unwinder};
use object::{Object, ObjectSection, ObjectSegment, ObjectSymbol, ReadCache};

use crate::snapshot::open_quietly;

/// Binary N has the addresses from (N + 1) shifted by this many bits.
const SHIFT: u32 = 40;
/// Their frames are never the place to change.
const SYSTEM_LIBRARIES: [&str; 6] = [
    "libc.so",
    "libc-",
    "ld-",
    "libstdc++",
    "libc++",
    "libpthread",
];

#[derive(Default)]
pub(crate) struct Binaries {
    all: Vec<Binary>,
    /// By path, size and time of change.
    places: HashMap<(PathBuf, u64, i64, i64), Option<usize>>,
    unwinder: UnwinderX86_64<Vec<u8>>,
    cache: CacheX86_64,
}

struct Binary {
    path: PathBuf,
    name: String,
    /// Where its parts are in the file, and the address of each.
    segments: Vec<(Range<u64>, u64)>,
    /// Read once a stack needs them.
    symbols: Option<Symbols>,
}

#[derive(Default)]
struct Symbols {
    functions: Vec<(Range<u64>, String)>,
    lines: Option<Loader>,
}

impl Binaries {
    /// Our address for the byte at `offset` in the file at `path`, if that is a binary.
    pub(crate) fn address_of(&mut self, path: &Path, offset: u64) -> Option<u64> {
        let file = std::fs::metadata(path).ok().filter(|it| it.is_file())?;
        let key = (path.to_owned(), file.len(), file.ctime(), file.ctime_nsec());
        if !self.places.contains_key(&key) {
            let place = self.load(path);
            self.places.insert(key.clone(), place);
        }
        let place = self.places[&key]?;
        // A mapping starts at the page in which its segment does.
        let mut segments = self.all[place].segments.iter().rev();
        let (bytes, address) = segments.find(|(bytes, _)| bytes.start & !0xfff <= offset)?;
        Some(
            (((place as u64 + 1) << SHIFT) + offset)
                .wrapping_add(address.wrapping_sub(bytes.start)),
        )
    }

    fn load(&mut self, path: &Path) -> Option<usize> {
        let cache = ReadCache::new(open_quietly(path).ok()?);
        let file = object::File::parse(&cache).ok()?;
        let data = |name| {
            Some(
                file.section_by_name(name)?
                    .uncompressed_data()
                    .ok()?
                    .into_owned(),
            )
        };
        let place = |name| {
            file.section_by_name(name)
                .map(|it| it.address()..it.address().saturating_add(it.size()))
        };
        let has_header = place(".eh_frame_hdr").is_some();
        // Go describes its frames only for debuggers.
        let is_go = place(".gopclntab").is_some();
        let sections = ExplicitModuleSectionInfo {
            text_svma: place(".text"),
            got_svma: place(".got"),
            eh_frame_svma: place(".eh_frame"),
            eh_frame: data(".eh_frame").filter(|_| !is_go),
            eh_frame_hdr_svma: place(".eh_frame_hdr"),
            eh_frame_hdr: data(".eh_frame_hdr"),
            debug_frame: (is_go || !has_header)
                .then(|| data(".debug_frame"))
                .flatten(),
            ..Default::default()
        };
        let base = (self.all.len() as u64 + 1) << SHIFT;
        self.unwinder.add_module(Module::new(
            String::new(),
            base..base + (1 << 32),
            base,
            sections,
        ));
        let is_code = |it: &object::Segment<_>| it.permissions().executable();
        let segment = |it: object::Segment<_>| {
            let (start, len) = it.file_range();
            (start..start.saturating_add(len), it.address())
        };
        self.all.push(Binary {
            path: path.into(),
            name: Printable(path.file_name()?.as_bytes()).to_string(),
            segments: file.segments().filter(is_code).map(segment).collect(),
            symbols: None,
        });
        Some(self.all.len() - 1)
    }

    /// Goes from the frame at our `address` to its caller, and gives the process's address there.
    pub(crate) fn unwind(
        &mut self,
        address: u64,
        is_innermost: bool,
        registers: &mut UnwindRegsX86_64,
        read: &mut impl FnMut(u64) -> Result<u64, ()>,
    ) -> Option<u64> {
        let address = match is_innermost {
            true => FrameAddress::from_instruction_pointer(address),
            false => FrameAddress::from_return_address(address)?,
        };
        self.unwinder
            .unwind_frame(address, registers, &mut self.cache, read)
            .ok()?
    }

    /// The frames of the call that returns to our `address`, innermost first. There are several if
    /// functions were inlined.
    pub(crate) fn frames(&mut self, address: u64) -> Vec<Frame> {
        let place = ((address >> SHIFT) as usize).wrapping_sub(1);
        let is_own = |it: &&mut Binary| {
            !SYSTEM_LIBRARIES
                .iter()
                .any(|name| it.name.starts_with(name))
        };
        let Some(Binary {
            path,
            name,
            symbols,
            ..
        }) = self.all.get_mut(place).filter(is_own)
        else {
            return Vec::new();
        };
        let symbols = symbols.get_or_insert_with(|| Symbols::of(path).unwrap_or_default());
        let address = (address % (1 << SHIFT)).saturating_sub(1);
        let symbol = symbols.functions.iter().find(|it| it.0.contains(&address));
        let symbol = Frame {
            function: symbol
                .map(|it| demangle_auto(Cow::from(&it.1), None).into())
                .unwrap_or_default(),
            binary: format!("{name}+{address:#x}"),
            ..Frame::default()
        };
        let mut frames = Vec::new();
        if let Some(mut found) = symbols
            .lines
            .as_ref()
            .and_then(|it| it.find_frames(address).ok())
        {
            while let Ok(Some(frame)) = found.next() {
                let function = frame.function.as_ref().and_then(|it| it.demangle().ok());
                let (file, line) = frame.location.map_or((None, None), |it| (it.file, it.line));
                frames.push(Frame {
                    function: function.map_or(symbol.function.clone(), Into::into),
                    file: file.unwrap_or_default().into(),
                    line: line.unwrap_or(0),
                    binary: symbol.binary.clone(),
                });
            }
        }
        if frames.is_empty() {
            vec![symbol]
        } else {
            frames
        }
    }
}

impl Symbols {
    fn of(path: &Path) -> Option<Self> {
        let cache = ReadCache::new(open_quietly(path).ok()?);
        let file = object::File::parse(&cache).ok()?;
        // Distributions ship debug information apart, under the binary's build id.
        let apart = file.build_id().ok().flatten().and_then(|id| {
            let digits = String::from_iter(id.iter().map(|byte| format!("{byte:02x}")));
            let (folder, name) = digits.split_at_checked(2)?;
            Some(PathBuf::from(format!(
                "/usr/lib/debug/.build-id/{folder}/{name}.debug"
            )))
        });
        let debug = file.has_debug_symbols().then(|| path.to_owned()).or(apart);
        let function = |it: object::Symbol<_>| {
            let addresses = it.address()..it.address().saturating_add(it.size());
            (it.kind() == object::SymbolKind::Text)
                .then(|| Some((addresses, it.name().ok()?.into())))?
        };
        Some(Self {
            functions: file
                .symbols()
                .chain(file.dynamic_symbols())
                .filter_map(function)
                .collect(),
            lines: debug.and_then(|path| Loader::new(path).ok()),
        })
    }
}
