//! A byte stream, and what has been read from it.

use std::{
    io,
    mem::MaybeUninit,
    pin::{Pin, pin},
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use tokio::io::{AsyncRead, AsyncReadExt, ReadBuf};

const SMALL_READ: usize = 16 << 10;
const BULK_READ: usize = 256 << 10;

/// Holds no buffer while it waits, so an idle connection or a quiet stream costs almost nothing.
pub(crate) struct Wire<T> {
    pub transport: T,
    /// Read, and not yet used.
    pub input: Bytes,
    /// Whether the last read suggests that much more is coming.
    is_bulk: bool,
}

impl<T: AsyncRead + Unpin> Wire<T> {
    pub fn new(transport: T, input: Bytes) -> Self {
        Self { transport, input, is_bulk: false }
    }

    /// Adds to `input`. False at the stream's end.
    pub fn poll_fill(&mut self, context: &mut Context<'_>) -> Poll<io::Result<bool>> {
        let length = if self.is_bulk && self.input.is_empty() {
            let mut space = Vec::with_capacity(BULK_READ);
            let length = ready!(pin!(self.transport.read_buf(&mut space)).poll(context))?;
            self.input = space.into();
            length
        } else {
            let mut space = [MaybeUninit::uninit(); SMALL_READ];
            let mut space = ReadBuf::uninit(&mut space);
            ready!(Pin::new(&mut self.transport).poll_read(context, &mut space))?;
            self.append(space.filled());
            space.filled().len()
        };
        self.is_bulk = length >= SMALL_READ;
        Poll::Ready(Ok(length > 0))
    }

    /// Lets go of the last message's memory.
    pub fn rest(&mut self) {
        if self.input.is_empty() {
            (self.input, self.is_bulk) = (Bytes::new(), false);
        }
    }

    /// Grows in place, so that a head that drips in is not copied for each byte.
    fn append(&mut self, read: &[u8]) {
        self.input = if self.input.is_empty() {
            Bytes::copy_from_slice(read)
        } else {
            let mut all = Vec::from(std::mem::take(&mut self.input));
            all.extend_from_slice(read);
            all.into()
        };
    }
}
