//! Serves a socket that is already connected, as `--fd` may pass. `vhost-user-backend` can only
//! accept a connection, so it accepts one of ours, and messages are passed between the two.
//! Requests do not travel this way, only the messages that set queues up.

use std::io::{self, IoSlice, IoSliceMut, Read};
use std::mem::MaybeUninit;
use std::net::Shutdown;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::{UnixListener, UnixStream};
use std::thread::{self, JoinHandle};

use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, SocketAddrUnix, SocketFlags,
};
use vhost::vhost_user::message::{MAX_ATTACHED_FD_ENTRIES, MAX_MSG_SIZE};

use crate::socket::stream_socket;

/// A message starts with three u32: its type, its flags, and the size of what follows.
const HEADER: usize = 12;
const FD_SPACE: usize = rustix::cmsg_space!(ScmRights(MAX_ATTACHED_FD_ENTRIES));

/// Returns a listener on which `front_end` seems to be waiting, and the thread that relays for it.
pub(super) fn adopt(front_end: UnixStream) -> io::Result<(UnixListener, JoinHandle<()>)> {
    let listener = stream_socket(SocketFlags::empty())?;
    rustix::net::bind(&listener, &SocketAddrUnix::new_unnamed())?;
    // The backlog holds one connection, so ours either fails or is the first.
    rustix::net::listen(&listener, 0)?;
    let ours = UnixStream::from(stream_socket(SocketFlags::NONBLOCK)?);
    rustix::net::connect(&ours, &rustix::net::getsockname(&listener)?)?;
    // Nobody can connect after this, but the connection that waits can still be accepted.
    rustix::net::shutdown(&listener, rustix::net::Shutdown::Read)?;
    ours.set_nonblocking(false)?;
    front_end.set_nonblocking(false)?;

    let relay = thread::Builder::new().name("relay".into()).spawn(move || {
        thread::scope(|scope| {
            scope.spawn(|| pass_all(&ours, &front_end));
            pass_all(&front_end, &ours);
        });
    })?;
    Ok((listener.into(), relay))
}

fn pass_all(from: &UnixStream, to: &UnixStream) {
    while pass_one(from, to).is_ok() {}
    let _ = to.shutdown(Shutdown::Both);
}

/// Passes exactly one message, so that its descriptors stay with it.
fn pass_one(mut from: &UnixStream, to: &UnixStream) -> io::Result<()> {
    let mut message = vec![0; HEADER];
    let mut space = [MaybeUninit::uninit(); FD_SPACE];
    let mut received = RecvAncillaryBuffer::new(&mut space);
    let first = rustix::io::retry_on_intr(|| {
        rustix::net::recvmsg(
            from,
            &mut [IoSliceMut::new(&mut message)],
            &mut received,
            RecvFlags::CMSG_CLOEXEC,
        )
    })?;
    let mut fds: Vec<OwnedFd> = Vec::new();
    for part in received.drain() {
        if let RecvAncillaryMessage::ScmRights(rights) = part {
            fds.extend(rights);
        }
    }
    from.read_exact(&mut message[first.bytes..])?;
    let size = u32::from_ne_bytes(message.as_chunks().0[2]) as usize;
    // The back end refuses a larger message at its header.
    message.resize(HEADER + if size <= MAX_MSG_SIZE { size } else { 0 }, 0);
    from.read_exact(&mut message[HEADER..])?;

    let fds: Vec<_> = fds.iter().map(AsFd::as_fd).collect();
    let mut space = [MaybeUninit::uninit(); FD_SPACE];
    let mut sent = SendAncillaryBuffer::new(&mut space);
    sent.push(SendAncillaryMessage::ScmRights(&fds));
    rustix::io::retry_on_intr(|| {
        rustix::net::sendmsg(
            to,
            &[IoSlice::new(&message)],
            &mut sent,
            SendFlags::NOSIGNAL,
        )
    })?;
    Ok(())
}
