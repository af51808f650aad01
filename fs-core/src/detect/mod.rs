//! Works out an image's layout from the image.
//!
//! The superblock gives the regions, but nothing in an xv6 image states the sizes of its inodes and
//! entries, or what its addresses mean. Our `mkfs` writes them in a tag. For any other image:
//!
//! 1. `superblock` finds the block size and the regions;
//! 2. `sample` finds the root inode, and from it and a few others the inode's size and fields, the
//!    length of a name, and whether there are symbolic links;
//! 3. `addresses` proposes what the addresses may mean;
//! 4. `fit` reads every file each of those ways, and says which explains the most of the bitmap,
//!    and whether what is left unexplained is damage or a format that we cannot read.
//!
//! The image is untrusted. There are at most `MAX_READINGS` readings, and none enters a block twice.

mod addresses;
mod fit;
mod sample;
mod superblock;

use alloc::vec::Vec;

use crate::check::check_as;
use crate::disk::{BlockDevice, BlockIo};
use crate::error::{Error, Result, require};
use crate::format::{Format, Layout, LayoutOptions, Spec};
use crate::util::BitSet;

use addresses::Scheme;
use fit::Fit;
use sample::Sample;
use superblock::Found;

/// The most ways in which the files of one image are read.
const MAX_READINGS: usize = 24;

impl Layout {
    /// Works out the layout of the volume on `device`, and checks that its geometry is possible.
    ///
    /// Unless our `mkfs` made the volume, this reads every inode and indirect block. To use many
    /// states of one volume, call it once and keep the result.
    pub fn read(device: &dyn BlockDevice) -> Result<Self> {
        Self::read_as(device, &LayoutOptions::default())
    }

    /// As [`read`](Self::read), but takes the parameters in `options` as given.
    pub fn read_as(device: &dyn BlockDevice, options: &LayoutOptions) -> Result<Self> {
        let mut layout = match superblock::find(device, options)? {
            Found::Ufs(layout) => options.apply(layout.spec()).map(|_| layout)?,
            Found::Xv6(found) => found.complete(options)?,
        };
        layout.forced = options.force;
        layout.require_usable(device)?;
        Ok(layout)
    }

    /// The layout for every state of a recording that leads from `base` to `last`.
    ///
    /// The last disk may show what the base does not, such as how a large file is stored. It is
    /// believed only if both disks are consistent when they are read its way.
    pub fn read_recording(
        base: &dyn BlockDevice,
        last: &dyn BlockDevice,
        options: &LayoutOptions,
    ) -> Result<Self> {
        let first = Self::read_as(base, options)?;
        let consistent =
            |device, layout: &Self| check_as(device, layout).is_ok_and(|r| r.is_consistent());
        let later = Self::read_as(last, options).ok().filter(|later| {
            *later != first
                && later.regions() == first.regions()
                && consistent(base, later)
                && consistent(last, later)
        });
        Ok(later.unwrap_or(first))
    }
}

impl superblock::Xv6<'_> {
    /// Finds the parameters that the superblock does not give.
    fn complete(self, options: &LayoutOptions) -> Result<Layout> {
        let other = Error::Geometry("the image is xv6, not ufs-log");
        require(options.format != Some(Format::UfsLog), other)?;
        let mut layout = self.layout.clone();
        let preset = options.format.map(|format| Spec {
            format: layout.format,
            block_size: layout.block_size,
            magic: layout.spec().magic,
            ..*format.spec()
        });
        let given = preset
            .or(self.tag)
            .map(|base| options.apply(&base))
            .transpose()?;
        layout.set_spec(match given {
            Some(spec) => spec,
            None => sample::inode_fields(&self.disk, &layout, options)?,
        })?;
        if given.is_none() || given != self.tag {
            let sample = Sample::take(&self.disk, &layout)?;
            let marked = BitSet(self.disk.read_range(layout.bitmap.clone())?);
            self.place_data(&mut layout, sample.lowest_block, &marked);
            let mut search = Search {
                disk: &self.disk,
                sample: &sample,
                marked: &marked,
                options,
                readings: 0,
            };
            layout = match given {
                Some(_) => search.measure(layout)?.finish(&sample, true),
                None => search.infer(layout)?,
            };
            layout.misfit = layout.misfit.or(sample.misfit(&layout, self.exact));
        }
        if options.counts_subdirectories.is_none()
            && sample::links_are_all_one(&self.disk, &layout)?
        {
            layout.spec.counts_subdirectories = false;
        }
        Ok(layout)
    }
}

/// The search for the reading that fits an image best.
struct Search<'a> {
    disk: &'a BlockIo<'a>,
    sample: &'a Sample,
    /// The image's bitmap.
    marked: &'a BitSet,
    options: &'a LayoutOptions,
    readings: usize,
}

/// One way to read an image, and how well it fits.
struct Reading {
    layout: Layout,
    fit: Fit,
}

impl Search<'_> {
    fn infer(&mut self, mut layout: Layout) -> Result<Layout> {
        let (sample, options) = (self.sample, self.options);
        let mut spec = *layout.spec();
        spec.max_name = sample.max_name(&layout);
        let symlinks = sample.has_symlinks(self.disk, &layout)?;
        spec.symlinks = symlinks == Some(true);
        let inode_size = Some(spec.inode_size as u32);
        layout.set_spec(
            LayoutOptions {
                inode_size,
                ..*options
            }
            .apply(&spec)?,
        )?;

        let mut best = self.best_reading(&layout)?;
        // The lab that adds the double-indirect address adds symbolic links too.
        let (mut spec, lab) = (*best.layout.spec(), Format::Xv6Big.spec());
        if symlinks.or(options.symlinks).is_none()
            && *lab
                == (Spec {
                    format: lab.format,
                    symlinks: true,
                    ..spec
                })
        {
            spec.symlinks = true;
            best.layout.set_spec(spec)?;
        }
        Ok(best.finish(sample, options.gives_addresses()))
    }

    /// Tries the usual schemes, then those that the files suggest. Of equals, the first wins.
    fn best_reading(&mut self, layout: &Layout) -> Result<Reading> {
        let usual = self.best_of(layout, addresses::usual(layout.spec(), self.options))?;
        let usual = usual.expect("there is always a usual scheme");
        if usual.fit.perfect {
            return Ok(usual);
        }
        let proposals = addresses::propose(self.disk, layout, self.sample)?;
        let Some(mut best) = self.best_of(layout, proposals)? else {
            return Ok(usual);
        };
        // A damaged or sparse file proposes nothing, but may be the only one to use an address.
        while !best.fit.perfect
            && let Some(longer) =
                self.best_of(layout, addresses::extend(best.layout.spec(), self.sample))?
            && longer.fit.score > best.fit.score
        {
            best = longer;
        }
        Ok(if best.fit.score > usual.fit.score {
            best
        } else {
            usual
        })
    }

    /// The best of those `schemes` that agree with what the user has given.
    fn best_of(&mut self, layout: &Layout, schemes: Vec<Scheme>) -> Result<Option<Reading>> {
        let mut best: Option<Reading> = None;
        for scheme in schemes {
            let mut given = self.options.addresses.iter().zip(scheme);
            if self.readings == MAX_READINGS || best.as_ref().is_some_and(|best| best.fit.perfect) {
                break;
            } else if given.all(|(given, count)| given.is_none_or(|n| n as usize == count)) {
                self.readings += 1;
                let reading = self.measure(layout.with_addresses(scheme)?)?;
                if best
                    .as_ref()
                    .is_none_or(|best| reading.fit.score > best.fit.score)
                {
                    best = Some(reading);
                }
            }
        }
        Ok(best)
    }

    fn measure(&self, layout: Layout) -> Result<Reading> {
        let fit = Fit::measure(self.disk, &layout, self.marked)?;
        Ok(Reading { layout, fit })
    }
}

impl Reading {
    /// Records in the layout what does not fit, and what the image leaves open unless the user has
    /// `given` the addresses.
    fn finish(self, sample: &Sample, given: bool) -> Layout {
        let Self { mut layout, fit } = self;
        layout.misfit = fit.misfit;
        let spec = *layout.spec();
        let has_spare_words = spec.address_count() < sample.address_words;
        if fit.few_fit && !sample.has_root {
            layout.misfit = Some("there is no root directory, and hardly any inode makes sense");
        } else if has_spare_words && fit.overflows {
            layout.misfit = Some("a file has addresses whose meaning is unknown");
        }
        if !given && (has_spare_words || fit.slots_shown < spec.address_count()) {
            let last = layout.trees().take(fit.slots_shown.max(1)).last();
            layout.confirmed_blocks = last.map(|tree| tree.end());
            let shared = Format::Xv6Big.spec().addresses[0];
            layout.assumed = spec == *Format::Xv6.spec() && fit.slots_shown <= shared;
        }
        layout
    }
}
