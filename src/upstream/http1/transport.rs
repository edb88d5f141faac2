//! The byte stream to an app server.

use std::{
    os::fd::{AsFd, BorrowedFd},
    task::{Context, Waker},
};

use rustix::{io::Errno, net::RecvFlags};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpStream, UnixStream},
};
use tokio_rustls::client::TlsStream;
use tokio_util::either::Either;

use crate::message::Wire;

pub(crate) trait Stream: AsyncRead + AsyncWrite + Send + Unpin {
    fn socket(&self) -> BorrowedFd<'_>;
}

pub(crate) type Transport = Either<TcpStream, Box<dyn Stream>>;

/// False if the app has closed the connection, or has sent what nobody asked for. It asks the
/// kernel, because the runtime only knows what had arrived when it last looked.
pub(super) fn is_quiet(wire: &mut Wire<Transport>) -> bool {
    let has_buffered = matches!(wire.transport, Either::Right(_))
        && wire.poll_fill(&mut Context::from_waker(Waker::noop())).is_ready();
    !has_buffered
        && rustix::net::recv(wire.transport.socket(), &mut [0], RecvFlags::PEEK | RecvFlags::DONTWAIT)
            == Err(Errno::AGAIN)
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
