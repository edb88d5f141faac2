//! The byte stream to an app server, and what has been read from it.

use std::{
    io,
    mem::MaybeUninit,
    os::fd::{AsFd, BorrowedFd},
    pin::{Pin, pin},
    task::{Context, Poll, Waker, ready},
};

use bytes::Bytes;
use rustix::{io::Errno, net::RecvFlags};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf},
    net::{TcpStream, UnixStream},
};
use tokio_rustls::client::TlsStream;
use tokio_util::either::Either;

const SMALL_READ: usize = 16 << 10;
const BULK_READ: usize = 256 << 10;

pub(crate) trait Stream: AsyncRead + AsyncWrite + Send + Unpin {
    fn socket(&self) -> BorrowedFd<'_>;
}

pub(crate) type Transport = Either<TcpStream, Box<dyn Stream>>;

/// Holds no buffer while it waits, so an idle connection or a quiet stream costs almost nothing.
pub(crate) struct Wire {
    pub transport: Transport,
    /// Read, and not yet used.
    pub input: Bytes,
    /// Whether the last read suggests that much more is coming.
    is_bulk: bool,
}

impl Wire {
    pub(super) fn new(transport: Transport) -> Self {
        Self { transport, input: Bytes::new(), is_bulk: false }
    }

    /// Adds to `input`. False at the stream's end.
    pub(super) fn poll_fill(&mut self, context: &mut Context<'_>) -> Poll<io::Result<bool>> {
        let length = if self.is_bulk {
            let mut space = Vec::with_capacity(self.input.len() + BULK_READ);
            space.extend_from_slice(&self.input);
            let length = ready!(pin!(self.transport.read_buf(&mut space)).poll(context))?;
            self.input = space.into();
            length
        } else {
            let mut space = [MaybeUninit::uninit(); SMALL_READ];
            let mut space = ReadBuf::uninit(&mut space);
            ready!(Pin::new(&mut self.transport).poll_read(context, &mut space))?;
            self.input = [&self.input[..], space.filled()].concat().into();
            space.filled().len()
        };
        self.is_bulk = length >= SMALL_READ;
        Poll::Ready(Ok(length > 0))
    }

    /// False if the app has closed the connection, or has sent what nobody asked for. It asks the
    /// kernel, because the runtime only knows what had arrived when it last looked.
    pub(super) fn is_quiet(&mut self) -> bool {
        let has_buffered = matches!(self.transport, Either::Right(_))
            && self.poll_fill(&mut Context::from_waker(Waker::noop())).is_ready();
        !has_buffered
            && rustix::net::recv(self.transport.socket(), &mut [0], RecvFlags::PEEK | RecvFlags::DONTWAIT)
                == Err(Errno::AGAIN)
    }

    /// Lets go of the last response's memory.
    pub(super) fn rest(&mut self) {
        (self.input, self.is_bulk) = (Bytes::new(), false);
    }
}

impl Stream for Transport {
    fn socket(&self) -> BorrowedFd<'_> {
        match self {
            Self::Left(tcp) => tcp.as_fd(),
            Self::Right(other) => other.socket(),
        }
    }
}

impl Stream for UnixStream {
    fn socket(&self) -> BorrowedFd<'_> {
        self.as_fd()
    }
}

impl Stream for TlsStream<Transport> {
    fn socket(&self) -> BorrowedFd<'_> {
        self.get_ref().0.socket()
    }
}
