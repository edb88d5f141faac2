//! The byte stream to an app server, and what has been read from it.

use std::{
    io,
    mem::MaybeUninit,
    pin::{Pin, pin},
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf},
    net::TcpStream,
};
use tokio_util::either::Either;

const SMALL_READ: usize = 16 << 10;
const BULK_READ: usize = 256 << 10;

pub(crate) trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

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

    /// Lets go of the last response's memory.
    pub(super) fn rest(&mut self) {
        (self.input, self.is_bulk) = (Bytes::new(), false);
    }
}
