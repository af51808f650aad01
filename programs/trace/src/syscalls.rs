//! The system calls that the tracer stops at: one table gives the seccomp filter and the decoder.

use libc::{c_int, c_long, sock_filter};
use linux_raw_sys::ptrace::AUDIT_ARCH_X86_64 as AUDIT_ARCH;

/// A path in the tracee's memory, and the directory that it starts from. At address 0 it is empty.
#[derive(Clone, Copy, Debug)]
pub(crate) struct PathAt {
    pub(crate) directory: c_int,
    pub(crate) address: u64,
}

/// Where a write goes in its file.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Offset {
    Position,
    At(u64),
    /// At the offset stored at this address.
    Stored(u64),
}

/// What a call asks for, whichever of its spellings was used.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Syscall {
    Open {
        path: PathAt,
        flags: c_int,
    },
    /// `openat2`, whose flags are stored at an address.
    OpenHow {
        path: PathAt,
        how: u64,
    },
    /// `flags` are those of `pwritev2`.
    Write {
        fd: c_int,
        offset: Offset,
        flags: c_int,
    },
    /// Changes the size of a file, or any of its bytes in `from..to`.
    Change {
        fd: c_int,
        from: u64,
        to: u64,
    },
    Truncate {
        path: PathAt,
        size: u64,
    },
    /// Sets a mode, an owner or an extended attribute, or else the times. `flags` are those of `*at`.
    Set {
        path: PathAt,
        flags: c_int,
        times: bool,
    },
    Map {
        fd: c_int,
        protection: c_int,
    },
    /// Makes mapped memory writable.
    Protect {
        address: u64,
        len: u64,
    },
    Sync {
        fd: c_int,
        data_only: bool,
    },
    SyncMapping {
        address: u64,
        len: u64,
    },
    /// Starts writing, and makes nothing durable.
    WriteBack {
        fd: c_int,
    },
    SyncAll {
        fd: Option<c_int>,
    },
    /// Gives a name to a new directory, symbolic link or node.
    Make {
        path: PathAt,
    },
    Link {
        from: PathAt,
        to: PathAt,
    },
    Remove {
        path: PathAt,
    },
    Rename {
        from: PathAt,
        to: PathAt,
        flags: u32,
    },
    Queue(QueueCall),
    /// Ends or replaces the process, and so is the last chance to see what it did without a call.
    Leave,
    /// Lets the program do I/O that the tracer does not see.
    Unseen,
}

/// A call of io_uring or of Linux AIO.
#[derive(Clone, Copy, Debug)]
pub(crate) enum QueueCall {
    Setup {
        parameters: u64,
    },
    Register {
        fd: c_int,
        opcode: u32,
        address: u64,
        count: u32,
    },
    Enter {
        fd: c_int,
        count: u32,
        flags: u32,
    },
    Submit {
        context: u64,
        count: u64,
        blocks: u64,
    },
}

impl Syscall {
    /// The descriptor that it acts on.
    pub(crate) fn fd(self) -> Option<c_int> {
        match self {
            Self::Write { fd, .. }
            | Self::Change { fd, .. }
            | Self::Map { fd, .. }
            | Self::Sync { fd, .. }
            | Self::WriteBack { fd } => Some(fd),
            Self::SyncAll { fd } => fd,
            _ => None,
        }
    }

    /// Whether a path must be looked up to find its files.
    pub(crate) fn names_a_path(self) -> bool {
        use Syscall::*;
        self.fd().is_none()
            && !matches!(
                self,
                SyncAll { .. } | Protect { .. } | Queue(_) | Leave | Unseen
            )
    }
}

/// Which calls of a number stop. Only the low 32 bits of an argument are tested.
#[derive(Clone, Copy)]
enum When {
    Always,
    AnyBit(u32, c_int),
    Equals(u32, u32),
}

struct Row(c_long, When, &'static str, fn([u64; 6]) -> Syscall);

pub(crate) fn at(directory: u64, address: u64) -> PathAt {
    PathAt {
        directory: directory as c_int,
        address,
    }
}

fn write(fd: u64, offset: Offset) -> Syscall {
    Syscall::Write {
        fd: fd as c_int,
        offset,
        flags: 0,
    }
}

fn stored(address: u64) -> Offset {
    if address == 0 {
        Offset::Position
    } else {
        Offset::Stored(address)
    }
}

pub(crate) fn truncate(fd: u64, size: u64) -> Syscall {
    Syscall::Change {
        fd: fd as c_int,
        from: size.saturating_sub(1),
        to: size,
    }
}

pub(crate) fn fallocate([fd, mode, from, len, ..]: [u64; 6]) -> Syscall {
    let shifts =
        mode as c_int & (libc::FALLOC_FL_COLLAPSE_RANGE | libc::FALLOC_FL_INSERT_RANGE) != 0;
    let to = if shifts {
        u64::MAX
    } else {
        from.saturating_add(len)
    };
    Syscall::Change {
        fd: fd as c_int,
        from,
        to,
    }
}

pub(crate) fn set(directory: u64, address: u64, flags: u64) -> Syscall {
    Syscall::Set {
        path: at(directory, address),
        flags: flags as c_int,
        times: false,
    }
}

fn set_times(directory: u64, address: u64, flags: u64) -> Syscall {
    Syscall::Set {
        path: at(directory, address),
        flags: flags as c_int,
        times: true,
    }
}

pub(crate) fn pwritev2([fd, _, _, offset, _, flags]: [u64; 6]) -> Syscall {
    let offset = if offset == u64::MAX {
        Offset::Position
    } else {
        Offset::At(offset)
    };
    Syscall::Write {
        fd: fd as c_int,
        offset,
        flags: flags as c_int,
    }
}

/// The flags with which opening changes something.
const CHANGES: c_int = libc::O_CREAT | libc::O_TRUNC | (libc::O_TMPFILE & !libc::O_DIRECTORY);

#[rustfmt::skip]
const ROWS: &[Row] = {
    use {Offset::*, Syscall::*, When::*, libc::*};
    const HERE: u64 = AT_FDCWD as u64;
    const NO_FOLLOW: u64 = AT_SYMLINK_NOFOLLOW as u64;
    const SETXATTRAT: c_long = 463;
    const REMOVEXATTRAT: c_long = 466;
    &[
        Row(SYS_write, Always, "write", |a| self::write(a[0], Position)),
        Row(SYS_writev, Always, "write", |a| self::write(a[0], Position)),
        Row(SYS_pwrite64, Always, "write", |a| self::write(a[0], At(a[3]))),
        Row(SYS_pwritev, Always, "write", |a| self::write(a[0], At(a[3]))),
        Row(SYS_pwritev2, Always, "write", self::pwritev2),
        Row(SYS_sendfile, Always, "sendfile", |a| self::write(a[0], Position)),
        Row(SYS_splice, Always, "splice", |a| self::write(a[2], stored(a[3]))),
        Row(SYS_copy_file_range, Always, "copy_file_range", |a| self::write(a[2], stored(a[3]))),
        Row(SYS_openat, AnyBit(2, CHANGES), "open", |a| Open { path: at(a[0], a[1]), flags: a[2] as _ }),
        Row(SYS_openat2, Always, "open", |a| OpenHow { path: at(a[0], a[1]), how: a[2] }),
        Row(SYS_truncate, Always, "truncate", |a| Truncate { path: at(HERE, a[0]), size: a[1] }),
        Row(SYS_ftruncate, Always, "truncate", |a| self::truncate(a[0], a[1])),
        Row(SYS_fallocate, Always, "fallocate", self::fallocate),
        Row(SYS_ioctl, Equals(1, FICLONE as _), "clone", |a| Change { fd: a[0] as _, from: 0, to: u64::MAX }),
        Row(SYS_ioctl, Equals(1, FICLONERANGE as _), "clone", |a| Change { fd: a[0] as _, from: 0, to: u64::MAX }),
        Row(SYS_mmap, AnyBit(3, MAP_SHARED), "mmap", |a| Map { fd: a[4] as _, protection: a[2] as _ }),
        Row(SYS_fsync, Always, "fsync", |a| Sync { fd: a[0] as _, data_only: false }),
        Row(SYS_fdatasync, Always, "fdatasync", |a| Sync { fd: a[0] as _, data_only: true }),
        Row(SYS_msync, AnyBit(2, MS_SYNC), "msync", |a| SyncMapping { address: a[0], len: a[1] }),
        Row(SYS_sync_file_range, Always, "sync_file_range", |a| WriteBack { fd: a[0] as _ }),
        Row(SYS_sync, Always, "sync", |_| SyncAll { fd: None }),
        Row(SYS_syncfs, Always, "syncfs", |a| SyncAll { fd: Some(a[0] as _) }),
        Row(SYS_mkdirat, Always, "mkdir", |a| Make { path: at(a[0], a[1]) }),
        Row(SYS_mknodat, Always, "mknod", |a| Make { path: at(a[0], a[1]) }),
        Row(SYS_symlinkat, Always, "symlink", |a| Make { path: at(a[1], a[2]) }),
        Row(SYS_linkat, Always, "link", |a| Link { from: at(a[0], a[1]), to: at(a[2], a[3]) }),
        Row(SYS_unlinkat, Equals(2, AT_REMOVEDIR as _), "rmdir", |a| Remove { path: at(a[0], a[1]) }),
        Row(SYS_unlinkat, Always, "unlink", |a| Remove { path: at(a[0], a[1]) }),
        Row(SYS_renameat, Always, "rename", |a| Rename { from: at(a[0], a[1]), to: at(a[2], a[3]), flags: 0 }),
        Row(SYS_renameat2, Always, "rename", |a| Rename { from: at(a[0], a[1]), to: at(a[2], a[3]), flags: a[4] as _ }),
        Row(SYS_mprotect, AnyBit(2, PROT_WRITE), "mprotect", |a| Protect { address: a[0], len: a[1] }),
        Row(SYS_io_uring_setup, Always, "", |a| Queue(QueueCall::Setup { parameters: a[1] })),
        Row(SYS_io_uring_register, Always, "", |a| Queue(QueueCall::Register { fd: a[0] as _, opcode: a[1] as _, address: a[2], count: a[3] as _ })),
        Row(SYS_io_uring_enter, Always, "", |a| Queue(QueueCall::Enter { fd: a[0] as _, count: a[1] as _, flags: a[3] as _ })),
        Row(SYS_io_submit, Always, "", |a| Queue(QueueCall::Submit { context: a[0], count: a[1], blocks: a[2] })),
        Row(SYS_io_destroy, Always, "", |_| Leave),
        Row(SYS_execve, Always, "", |_| Leave),
        Row(SYS_exit_group, Always, "", |_| Leave),
        Row(SYS_chmod, Always, "chmod", |a| set(HERE, a[0], 0)),
        Row(SYS_fchmod, Always, "chmod", |a| set(a[0], 0, 0)),
        Row(SYS_fchmodat, Always, "chmod", |a| set(a[0], a[1], 0)),
        Row(SYS_fchmodat2, Always, "chmod", |a| set(a[0], a[1], a[3])),
        Row(SYS_chown, Always, "chown", |a| set(HERE, a[0], 0)),
        Row(SYS_lchown, Always, "chown", |a| set(HERE, a[0], NO_FOLLOW)),
        Row(SYS_fchown, Always, "chown", |a| set(a[0], 0, 0)),
        Row(SYS_fchownat, Always, "chown", |a| set(a[0], a[1], a[4])),
        Row(SYS_setxattr, Always, "setxattr", |a| set(HERE, a[0], 0)),
        Row(SYS_lsetxattr, Always, "setxattr", |a| set(HERE, a[0], NO_FOLLOW)),
        Row(SYS_fsetxattr, Always, "setxattr", |a| set(a[0], 0, 0)),
        Row(SETXATTRAT, Always, "setxattr", |a| set(a[0], a[1], a[2])),
        Row(SYS_removexattr, Always, "removexattr", |a| set(HERE, a[0], 0)),
        Row(SYS_lremovexattr, Always, "removexattr", |a| set(HERE, a[0], NO_FOLLOW)),
        Row(SYS_fremovexattr, Always, "removexattr", |a| set(a[0], 0, 0)),
        Row(REMOVEXATTRAT, Always, "removexattr", |a| set(a[0], a[1], a[2])),
        Row(SYS_utimensat, Always, "utimes", |a| set_times(a[0], a[1], a[3])),
        Row(SYS_futimesat, Always, "utimes", |a| set_times(a[0], a[1], 0)),
        Row(SYS_utimes, Always, "utimes", |a| set_times(HERE, a[0], 0)),
        Row(SYS_utime, Always, "utimes", |a| set_times(HERE, a[0], 0)),
        Row(SYS_open, AnyBit(1, CHANGES), "open", |a| Open { path: at(HERE, a[0]), flags: a[1] as _ }),
        Row(SYS_creat, Always, "open", |a| Open { path: at(HERE, a[0]), flags: O_CREAT | O_TRUNC }),
        Row(SYS_mkdir, Always, "mkdir", |a| Make { path: at(HERE, a[0]) }),
        Row(SYS_mknod, Always, "mknod", |a| Make { path: at(HERE, a[0]) }),
        Row(SYS_symlink, Always, "symlink", |a| Make { path: at(HERE, a[1]) }),
        Row(SYS_link, Always, "link", |a| Link { from: at(HERE, a[0]), to: at(HERE, a[1]) }),
        Row(SYS_rmdir, Always, "rmdir", |a| Remove { path: at(HERE, a[0]) }),
        Row(SYS_unlink, Always, "unlink", |a| Remove { path: at(HERE, a[0]) }),
        Row(SYS_rename, Always, "rename", |a| Rename { from: at(HERE, a[0]), to: at(HERE, a[1]), flags: 0 }),
    ]
};

/// Names and decodes a call at which the filter stopped.
pub(crate) fn decode(arch: u32, number: u64, args: [u64; 6]) -> Option<(&'static str, Syscall)> {
    if arch != AUDIT_ARCH {
        return Some(("32-bit system calls", Syscall::Unseen));
    }
    let holds = |when| match when {
        When::Always => true,
        When::AnyBit(arg, bits) => args[arg as usize] as c_int & bits != 0,
        When::Equals(arg, value) => args[arg as usize] as u32 == value,
    };
    let Row(_, _, name, decode) = ROWS
        .iter()
        .find(|row| row.0 as u64 == number && holds(row.1))?;
    Some((name, decode(args)))
}

/// The filter that stops at the table's calls, and at every call of another architecture.
pub(crate) fn filter() -> Vec<sock_filter> {
    use libc::{BPF_ABS, BPF_JEQ, BPF_JMP, BPF_JSET, BPF_LD, BPF_RET, BPF_W};
    const NUMBER: u32 = std::mem::offset_of!(libc::seccomp_data, nr) as u32;
    const ARCH: u32 = std::mem::offset_of!(libc::seccomp_data, arch) as u32;
    const ARGS: u32 = std::mem::offset_of!(libc::seccomp_data, args) as u32;
    let op = |code: u32, k, jt, jf| sock_filter {
        code: code as u16,
        jt,
        jf,
        k,
    };
    let load = |offset| op(BPF_LD | BPF_W | BPF_ABS, offset, 0, 0);
    let unless = |test, value, skip| op(BPF_JMP | test, value, 0, skip);
    let stop = op(BPF_RET, libc::SECCOMP_RET_TRACE, 0, 0);

    let mut program = vec![load(ARCH), op(BPF_JMP | BPF_JEQ, AUDIT_ARCH, 1, 0), stop];
    for Row(number, when, ..) in ROWS {
        let test = match *when {
            When::Always => vec![],
            When::AnyBit(arg, bits) => vec![load(ARGS + 8 * arg), unless(BPF_JSET, bits as u32, 1)],
            When::Equals(arg, value) => vec![load(ARGS + 8 * arg), unless(BPF_JEQ, value, 1)],
        };
        program.extend([
            load(NUMBER),
            unless(BPF_JEQ, *number as u32, test.len() as u8 + 1),
        ]);
        program.extend(test);
        program.push(stop);
    }
    program.push(op(BPF_RET, libc::SECCOMP_RET_ALLOW, 0, 0));
    program
}
