//! Layouts as people write them, and the volumes that `mkfs` makes from them.

use fs_core::{Error, Format, FormatOptions, LayoutOptions, MountOptions, check};

use crate::support::{RamDisk, boot, noise, put};

fn options(layout: &str) -> FormatOptions {
    let mut options = FormatOptions::default();
    options.layout = layout.parse().unwrap();
    options
}

#[test]
fn an_image_made_with_a_layout_reads_back_with_no_option() {
    for (given, name) in [
        (
            "block=4096,direct=11,double=1,name=30",
            "xv6,block=4096,direct=11,double=1,name=30",
        ),
        (" Double = 1 ,, symlinks", "xv6-big"),
        ("inode=128", "xv6,inode=128,direct=28"),
        ("direct=28", "xv6,inode=128,direct=28"),
        ("block=2k,magic=none,gap=100", "xv6-x86,block=2048"),
        (
            "xv6-x86,direct=10,dir-links=one",
            "xv6-x86,direct=10,dir-links=one",
        ),
        (
            "format=xv6-rev8,inode=256,triple=1",
            "xv6-rev8,inode=256,direct=59,triple=1",
        ),
        (
            "magic=0xBEEF,size-at=12,links-at=8",
            "xv6,magic=0xbeef,links-at=8,size-at=12,direct=11",
        ),
        ("ufs-log,block=4096", "ufs-log"),
    ] {
        let disk = RamDisk::with(&options(given));
        let layout = disk.layout();
        assert_eq!(
            (&layout, layout.name().as_str()),
            (&options(given).layout().unwrap(), name)
        );
        assert_eq!(options(name).layout().unwrap().name(), name);
        put(&boot(&disk, ""), "/a", &noise(60_000));
        assert!(check(&*disk).unwrap().is_clean() && disk.layout() == layout);
    }
    for &format in Format::ALL {
        assert_eq!(
            options(format.name()).layout(),
            FormatOptions::new(format).layout()
        );
    }
    let huge = options("block=4096,double=1").layout().unwrap();
    assert_eq!(huge.max_file_size(), u64::from(u32::MAX));
}

#[test]
fn impossible_layouts_are_refused() {
    for text in [
        "direct",
        "direct=-1",
        "direct=1.5",
        "blocks=4",
        "name=",
        "symlinks=2",
        "xv7",
        "block=8G",
    ] {
        assert!(
            text.parse::<LayoutOptions>()
                .unwrap_err()
                .to_string()
                .contains(text)
        );
        assert!(text.parse::<MountOptions>().is_err());
    }
    for text in [
        "block=256",
        "block=8192",
        "block=1000",
        "direct=0",
        "direct=4294967295",
        "indirect=13",
        "inode=62",
        "inode=1024",
        "inode=64,direct=13",
        "name=20",
        "name=0",
        "size-at=4",
        "size-at=10",
        "links-at=8",
        "addresses-at=8",
        "gap=4294967295",
        "xv6-rev8,gap=1",
        "xv6-rev8,magic=1",
        "ufs-log,name=30",
    ] {
        assert!(
            matches!(options(text).layout(), Err(Error::Geometry(_))),
            "{text}"
        );
    }
}
