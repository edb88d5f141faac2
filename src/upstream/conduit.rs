//! Moves a large body from the app's socket to the client's inside the kernel, at half the cost.
//!
//! hyper frames the response as usual, but is given stand-in bytes of the right length. The
//! client's socket knows them by their address, and sends the pipe's content in their place.

use std::{
    io::{self, IoSlice},
    os::fd::{AsFd, OwnedFd},
    sync::{Arc, LazyLock},
    task::{Context, Poll, Waker, ready},
};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::{
    io::Interest,
    net::TcpStream,
    sync::{Semaphore, SemaphorePermit},
};

/// Below this, opening a pipe costs more than copying.
pub(super) const WORTHWHILE: u64 = 128 << 10;
const CAPACITY: usize = 1 << 20;
/// Half of what Linux allows a user by default. Further responses are copied.
static PIPES: Semaphore = Semaphore::const_new(32);
/// Never read or written, so it takes no memory.
static STAND_IN: LazyLock<Box<[u8]>> = LazyLock::new(|| vec![0; CAPACITY].into());

/// Belongs to one plain HTTP/1 client connection. A pipe serves one response and is then closed.
#[derive(Clone, Default)]
pub(crate) struct Conduit(Arc<Mutex<Option<Box<Pipe>>>>);

struct Pipe {
    ends: (OwnedFd, OwnedFd),
    held: usize,
    /// Whether what it holds ends the body.
    is_last: bool,
    filler: Option<Waker>,
    _permit: SemaphorePermit<'static>,
}

impl Conduit {
    /// Takes up to `left` bytes from `app`, and returns their stand-in: empty at the stream's end,
    /// and `None` if no pipe can be had.
    pub(super) fn poll_fill(
        &self,
        app: &TcpStream,
        left: u64,
        context: &mut Context<'_>,
    ) -> Poll<io::Result<Option<Bytes>>> {
        let mut pipe = self.0.lock();
        *pipe = pipe.take().or_else(Pipe::open);
        let Some(pipe) = &mut *pipe else { return Poll::Ready(Ok(None)) };
        // Only with an empty pipe does "would block" speak of the socket.
        if pipe.held > 0 {
            pipe.filler = Some(context.waker().clone());
            return Poll::Pending;
        }
        let most = usize::try_from(left).unwrap_or(CAPACITY).min(CAPACITY);
        pipe.held = ready!(poll_io(app, Interest::READABLE, context, || kernel::splice(
            app.as_fd(),
            pipe.ends.1.as_fd(),
            most
        )))?;
        pipe.is_last = pipe.held as u64 == left;
        Poll::Ready(Ok(Some(Bytes::from_static(&STAND_IN[..pipe.held]))))
    }

    /// How many of `slices` come before the first stand-in.
    pub fn real(slices: &[IoSlice<'_>]) -> usize {
        let stand_in = STAND_IN.as_ptr_range();
        slices.iter().take_while(|slice| !stand_in.contains(&slice.as_ptr())).count()
    }

    /// Sends what a stand-in of this `length` stands for.
    pub fn poll_drain(
        &self,
        client: &TcpStream,
        length: usize,
        context: &mut Context<'_>,
    ) -> Poll<io::Result<usize>> {
        let mut slot = self.0.lock();
        let pipe = slot.as_mut().filter(|pipe| pipe.held >= length).ok_or(io::ErrorKind::InvalidInput)?;
        let sent = ready!(poll_io(client, Interest::WRITABLE, context, || kernel::splice(
            pipe.ends.0.as_fd(),
            client.as_fd(),
            length
        )))?;
        pipe.held -= sent;
        if pipe.held == 0 {
            pipe.filler.take().into_iter().for_each(Waker::wake);
            slot.take_if(|pipe| pipe.is_last);
        }
        Poll::Ready(Ok(sent))
    }
}

impl Pipe {
    fn open() -> Option<Box<Self>> {
        let permit = PIPES.try_acquire().ok()?;
        Some(Box::new(Self { ends: kernel::pipe()?, held: 0, is_last: false, filler: None, _permit: permit }))
    }
}

/// Makes a system call of our own once the socket is ready for it.
pub(crate) fn poll_io(
    socket: &TcpStream,
    interest: Interest,
    context: &mut Context<'_>,
    call: impl Fn() -> io::Result<usize>,
) -> Poll<io::Result<usize>> {
    loop {
        ready!(if interest.is_readable() {
            socket.poll_read_ready(context)
        } else {
            socket.poll_write_ready(context)
        })?;
        match socket.try_io(interest, &call) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            result => return Poll::Ready(result),
        }
    }
}

#[cfg(target_os = "linux")]
mod kernel {
    use std::os::fd::{BorrowedFd, OwnedFd};

    use rustix::pipe::{PipeFlags, SpliceFlags, fcntl_setpipe_size, pipe_with};

    pub fn pipe() -> Option<(OwnedFd, OwnedFd)> {
        let ends = pipe_with(PipeFlags::CLOEXEC | PipeFlags::NONBLOCK).ok()?;
        fcntl_setpipe_size(&ends.1, super::CAPACITY).ok().map(|_| ends)
    }

    pub fn splice(from: BorrowedFd<'_>, to: BorrowedFd<'_>, length: usize) -> std::io::Result<usize> {
        Ok(rustix::pipe::splice(from, None, to, None, length, SpliceFlags::MOVE | SpliceFlags::NONBLOCK)?)
    }
}

#[cfg(not(target_os = "linux"))]
mod kernel {
    use std::os::fd::{BorrowedFd, OwnedFd};

    pub fn pipe() -> Option<(OwnedFd, OwnedFd)> {
        None
    }

    pub fn splice(_: BorrowedFd<'_>, _: BorrowedFd<'_>, _: usize) -> std::io::Result<usize> {
        Err(std::io::ErrorKind::Unsupported.into())
    }
}
