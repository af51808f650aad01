//! The system calls that neither `std` nor rustix offers: ptrace, seccomp and some ioctls.

#![allow(unsafe_code)]

use std::fs::File;
use std::io::{self, PipeReader, PipeWriter, Read, Write};
use std::ops::Range;
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Command, ExitStatus};

use libc::{c_int, c_long, c_uint, sock_filter};

/// A thread's id.
pub(super) type Tid = libc::pid_t;

fn checked(result: impl Into<c_long>) -> io::Result<c_long> {
    match result.into() {
        -1 => Err(io::Error::last_os_error()),
        value => Ok(value),
    }
}

/// Makes the child send its id to `hello`, wait for a byte from `go`, and then install `filter`.
pub(super) fn filter_once_seized(
    command: &mut Command,
    mut hello: PipeWriter,
    mut go: PipeReader,
    mut filter: Vec<sock_filter>,
) {
    let in_child = move || {
        hello.write_all(&std::process::id().to_ne_bytes())?;
        let mut seized = [0];
        go.read_exact(&mut seized)?;
        if seized == [0] {
            return Err(io::ErrorKind::PermissionDenied.into());
        }
        let program = libc::sock_fprog {
            len: filter.len() as u16,
            filter: filter.as_mut_ptr(),
        };
        // SAFETY: the kernel copies the program, which lives until the call returns.
        let install = || unsafe {
            libc::prctl(
                libc::PR_SET_SECCOMP,
                libc::SECCOMP_MODE_FILTER,
                &raw const program,
            )
        };
        if install() != 0 {
            // Only root may install a filter and still run set-user-id programs.
            rustix::thread::set_no_new_privs(true)?;
            checked(install())?;
        }
        Ok(())
    };
    // SAFETY: between fork and exec the closure only makes system calls; it neither allocates nor locks.
    unsafe { command.pre_exec(in_child) };
}

/// Makes a request whose data is a number.
fn request(request: c_uint, tid: Tid, data: c_int) -> io::Result<()> {
    // SAFETY: the callers' requests take no pointer.
    checked(unsafe { libc::ptrace(request as _, tid, 0usize, data as usize) }).map(drop)
}

/// Traces `tid` and all that it starts. They die if the calling thread does.
pub(super) fn seize(tid: Tid) -> io::Result<()> {
    let options = libc::PTRACE_O_EXITKILL
        | libc::PTRACE_O_TRACESYSGOOD
        | libc::PTRACE_O_TRACESECCOMP
        | libc::PTRACE_O_TRACECLONE
        | libc::PTRACE_O_TRACEFORK
        | libc::PTRACE_O_TRACEVFORK
        | libc::PTRACE_O_TRACEEXEC;
    request(libc::PTRACE_SEIZE as _, tid, options)
}

/// How a stopped thread goes on.
#[derive(Clone, Copy)]
pub(super) enum Resume {
    Run,
    Deliver(c_int),
    UntilReturn,
    /// It stays stopped, as a signal asked, until SIGCONT.
    Listen,
}

/// Does nothing to a thread that has been killed meanwhile; `wait` reports that.
pub(super) fn resume(tid: Tid, how: Resume) {
    let _ = match how {
        Resume::Run => request(libc::PTRACE_CONT as _, tid, 0),
        Resume::Deliver(signal) => request(libc::PTRACE_CONT as _, tid, signal),
        Resume::UntilReturn => request(libc::PTRACE_SYSCALL as _, tid, 0),
        Resume::Listen => request(libc::PTRACE_LISTEN as _, tid, 0),
    };
}

/// Why a thread stopped.
pub(super) enum Stop {
    Exited(ExitStatus),
    /// The filter caught a system call.
    Entry {
        arch: u32,
        number: u64,
        args: [u64; 6],
    },
    /// The call returns a value, or an errno.
    Return(Result<u64, i32>),
    /// It called exec, before which it had this id.
    Exec(Tid),
    Other(Resume),
}

/// What a wait for the calling thread's tracees found.
pub(super) enum Waited {
    Stopped(Tid, Stop),
    /// Only if it was not to block.
    Nothing,
    AllGone,
}

pub(super) fn wait(blocks: bool) -> io::Result<Waited> {
    let mut status = 0;
    let flags = libc::__WALL | libc::__WNOTHREAD | if blocks { 0 } else { libc::WNOHANG };
    let tid = loop {
        // SAFETY: `status` is ours to write.
        match checked(unsafe { libc::waitpid(-1, &mut status, flags) }) {
            Ok(0) => return Ok(Waited::Nothing),
            Ok(tid) => break tid as Tid,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) if error.raw_os_error() == Some(libc::ECHILD) => return Ok(Waited::AllGone),
            Err(error) => return Err(error),
        }
    };
    if !libc::WIFSTOPPED(status) {
        return Ok(Waited::Stopped(
            tid,
            Stop::Exited(ExitStatus::from_raw(status)),
        ));
    }
    let stop = match (status >> 16, libc::WSTOPSIG(status)) {
        (0, signal) if signal == libc::SIGTRAP | 0x80 => system_call(tid),
        (0, signal) => Ok(Stop::Other(Resume::Deliver(signal))),
        (libc::PTRACE_EVENT_SECCOMP, _) => system_call(tid),
        (libc::PTRACE_EVENT_EXEC, _) => former_id(tid).map(Stop::Exec),
        (_, libc::SIGTRAP) => Ok(Stop::Other(Resume::Run)),
        _ => Ok(Stop::Other(Resume::Listen)),
    };
    match stop {
        Err(error) if error.raw_os_error() == Some(libc::ESRCH) => {
            Ok(Waited::Stopped(tid, Stop::Other(Resume::Run)))
        }
        stop => Ok(Waited::Stopped(tid, stop?)),
    }
}

fn system_call(tid: Tid) -> io::Result<Stop> {
    const GET_SYSCALL_INFO: c_uint = 0x420e;
    const EXIT: u8 = 2;
    /// The kernel's `ptrace_syscall_info`, in which a return value takes the number's place.
    #[repr(C)]
    #[derive(Default)]
    struct Info {
        op: u8,
        arch: u32,
        pointers: [u64; 2],
        number: u64,
        args: [u64; 6],
    }
    let mut info = Info::default();
    // SAFETY: the kernel writes at most the size given, and any bytes make an `Info`.
    checked(unsafe { libc::ptrace(GET_SYSCALL_INFO as _, tid, size_of::<Info>(), &raw mut info) })?;
    let Info {
        op,
        arch,
        number,
        args,
        ..
    } = info;
    Ok(match (op, number as i64) {
        (EXIT, error @ -4095..0) => Stop::Return(Err(-error as i32)),
        (EXIT, _) => Stop::Return(Ok(number)),
        _ => Stop::Entry { arch, number, args },
    })
}

fn former_id(tid: Tid) -> io::Result<Tid> {
    let mut id: libc::c_ulong = 0;
    // SAFETY: the kernel writes one unsigned long.
    checked(unsafe { libc::ptrace(libc::PTRACE_GETEVENTMSG, tid, 0usize, &raw mut id) })?;
    Ok(id as Tid)
}

/// Opens the terminal whose other side is `master`, an open `/dev/ptmx`.
pub(super) fn terminal_of(master: &File) -> io::Result<File> {
    let flags = libc::O_RDWR | libc::O_NOCTTY | libc::O_CLOEXEC;
    // SAFETY: neither call takes a pointer, and the second returns a descriptor that nobody owns.
    unsafe {
        checked(libc::unlockpt(master.as_raw_fd()))?;
        let terminal = checked(libc::ioctl(master.as_raw_fd(), libc::TIOCGPTPEER, flags))?;
        Ok(File::from_raw_fd(terminal as c_int))
    }
}

/// # Safety
/// `request` must touch no memory but `argument`, and leave it a valid `T`.
unsafe fn ioctl<T>(file: &File, request: u32, argument: &mut T) -> io::Result<()> {
    // SAFETY: the caller's promise.
    checked(unsafe { libc::ioctl(file.as_raw_fd(), request as _, std::ptr::from_mut(argument)) })
        .map(drop)
}

/// Commits btrfs's running transaction, as its timer would.
pub(super) fn btrfs_commit(file: &File) -> io::Result<()> {
    const START_SYNC: u32 = 0x8008_9418;
    const WAIT_SYNC: u32 = 0x4008_9416;
    let mut transaction = 0u64;
    // SAFETY: each takes one u64.
    unsafe {
        ioctl(file, START_SYNC, &mut transaction)?;
        ioctl(file, WAIT_SYNC, &mut transaction)
    }
}

/// Writes an f2fs checkpoint, as its timer would.
pub(super) fn f2fs_checkpoint(file: &File) -> io::Result<()> {
    const WRITE_CHECKPOINT: u32 = 0xf507;
    // SAFETY: it takes no argument.
    unsafe { ioctl(file, WRITE_CHECKPOINT, &mut ()) }
}

/// The items of btrfs's chunk tree that describe chunks, as they are on the disk.
pub(super) fn btrfs_chunks(file: &File) -> io::Result<Vec<Vec<u8>>> {
    const TREE_SEARCH: u32 = 0xd000_9411;
    const CHUNK_TREE: u64 = 3;
    const CHUNK_OBJECT: u64 = 256;
    const CHUNK_ITEM: u32 = 228;
    /// The kernel's `btrfs_ioctl_search_args`. Each pair is a minimum and a maximum.
    #[repr(C)]
    struct Search {
        tree: u64,
        object: [u64; 2],
        offset: [u64; 2],
        transaction: [u64; 2],
        kind: [u32; 2],
        items: u32,
        unused: [u32; 9],
        found: [u8; 3992],
    }
    let (mut chunks, mut from) = (Vec::new(), 0);
    loop {
        let mut search = Search {
            tree: CHUNK_TREE,
            object: [CHUNK_OBJECT; 2],
            offset: [from, u64::MAX],
            transaction: [0, u64::MAX],
            kind: [CHUNK_ITEM; 2],
            items: 1,
            unused: [0; 9],
            found: [0; 3992],
        };
        // SAFETY: `Search` has the request's size, 4096 bytes, and any bytes make one.
        unsafe { ioctl(file, TREE_SEARCH, &mut search)? };
        if search.items == 0 {
            return Ok(chunks);
        }
        // The item follows a header of 32 bytes, which has its key's offset at 16.
        let (header, item) = search.found.split_at(32);
        from = u64::from_ne_bytes(header[16..24].try_into().expect("8 bytes")) + 1;
        chunks.push(item.to_vec());
    }
}

/// A run of a file's bytes.
pub(super) struct Extent {
    pub(super) in_file: Range<u64>,
    /// Nothing, while its allocation is delayed.
    pub(super) on_disk: Option<Range<u64>>,
}

/// The kernel's `fiemap`, followed by one `fiemap_extent`.
#[repr(C)]
#[derive(Default)]
struct Map {
    start: u64,
    length: u64,
    options: u32,
    found: u32,
    room: u32,
    unused: u32,
    logical: u64,
    physical: u64,
    bytes: u64,
    reserved: [u64; 2],
    flags: u32,
    padding: [u32; 3],
}

/// Asks for the first extent from `start` on.
fn fiemap(file: &File, start: u64, options: u32) -> io::Result<Map> {
    const FIEMAP: u32 = 0xc020_660b;
    let mut map = Map {
        start,
        length: u64::MAX - start,
        options,
        room: 1,
        ..Map::default()
    };
    // SAFETY: there is room for the one extent that is asked for, and any bytes make a `Map`.
    unsafe { ioctl(file, FIEMAP, &mut map)? };
    Ok(map)
}

/// Writes a file's dirty pages and waits for them, with no flush and no commit of metadata.
///
/// `sync_file_range` would do the same, but would also mark a write error as reported. An fsync on
/// a descriptor that the program opened later would then succeed.
pub(super) fn write_back(file: &File) -> io::Result<()> {
    const SYNC_FIRST: u32 = 0x1;
    fiemap(file, 0, SYNC_FIRST).map(drop)
}

/// Maps a file without writing it back. Data that is kept among metadata is left out.
pub(super) fn extents(file: &File) -> io::Result<Vec<Extent>> {
    const UNKNOWN: u32 = 0x2;
    const INLINE: u32 = 0x200;
    let (mut extents, mut start) = (Vec::new(), 0);
    loop {
        let map = fiemap(file, start, 0)?;
        if map.found == 0 || map.logical + map.bytes <= start {
            return Ok(extents);
        }
        start = map.logical + map.bytes;
        if map.flags & INLINE == 0 {
            extents.push(Extent {
                in_file: map.logical..start,
                on_disk: (map.flags & UNKNOWN == 0).then(|| map.physical..map.physical + map.bytes),
            });
        }
    }
}
