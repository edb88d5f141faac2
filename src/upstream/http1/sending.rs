//! A request on its way out, which goes on while the response comes in.

use std::{
    cell::Cell,
    io::{self, Cursor, IoSlice, Write},
    pin::Pin,
    task::{Context, Poll, ready},
};

use bytes::{Buf, Bytes};

use http_body::{Body, Frame};
use tokio::io::AsyncWrite;

use super::{Transport, head, invalid};
use crate::upstream::{Head, Outgoing};

thread_local! {
/// The last buffer that was sent whole, which is still in the cache.
static SPARE: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

pub(super) struct Sending {
    /// What is written next: the head or a chunk's size, then data, then a chunk's line break.
    before: Cursor<Vec<u8>>,
    data: Bytes,
    after: &'static [u8],
    body: Outgoing,
    /// What the body still owes; `None` if it is chunked.
    left: Option<u64>,
    stage: Stage,
}

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    /// The head waits one turn for the start of the body, so that both take one system call.
    Starting,
    Streaming,
    /// All of the body is queued.
    Ending,
    Complete,
    /// The app stopped reading. It may have answered early, which the read side finds out.
    Unheard,
}

impl Sending {
    pub fn new(request: &Head<'_>, body: Outgoing) -> Self {
        let (left, mut before) = (body.size_hint().exact(), SPARE.take());
        head::write(request, left, &mut before);
        let stage = if body.is_end_stream() { Stage::Ending } else { Stage::Starting };
        Self { before: Cursor::new(before), data: Bytes::new(), after: b"", body, left, stage }
    }

    pub fn is_complete(&self) -> bool {
        self.stage == Stage::Complete
    }

    pub fn is_unheard(&self) -> bool {
        self.stage == Stage::Unheard
    }

    /// Sends what can be sent now. An error is the body's.
    pub fn advance(&mut self, transport: &mut Transport, context: &mut Context<'_>) -> io::Result<()> {
        while !matches!(self.stage, Stage::Complete | Stage::Unheard) {
            let mut is_starved = false;
            if self.stage != Stage::Ending && self.data.is_empty() && self.after.is_empty() {
                let stage = std::mem::replace(&mut self.stage, Stage::Streaming);
                match Pin::new(&mut self.body).poll_frame(context) {
                    Poll::Ready(frame) => self.queue(frame.transpose().map_err(invalid)?)?,
                    Poll::Pending if stage == Stage::Starting => {
                        context.waker().wake_by_ref();
                        break;
                    }
                    Poll::Pending => is_starved = true,
                }
            }
            match self.poll_write(transport, context) {
                Poll::Ready(Ok(())) if self.stage == Stage::Ending => self.stage = Stage::Complete,
                Poll::Ready(Ok(())) if !is_starved => {}
                Poll::Ready(Err(_)) => self.stage = Stage::Unheard,
                Poll::Ready(Ok(())) | Poll::Pending => break,
            }
        }
        Ok(())
    }

    fn queue(&mut self, frame: Option<Frame<Bytes>>) -> io::Result<()> {
        const MISMATCH: &str = "the upload's length is not the one declared";
        let before = self.before.get_mut();
        match (frame.map(Frame::into_data), &mut self.left) {
            (Some(Ok(data)), Some(left)) => {
                *left = left.checked_sub(data.len() as u64).ok_or_else(|| invalid(MISMATCH))?;
                self.data = data;
                if *left == 0 && self.body.is_end_stream() {
                    self.stage = Stage::Ending;
                }
            }
            // An empty chunk would end the body.
            (Some(Ok(data)), None) if data.is_empty() => {}
            (Some(Ok(data)), None) => {
                write!(before, "{:x}\r\n", data.len())?;
                (self.data, self.after) = (data, b"\r\n");
            }
            (_, Some(0)) => self.stage = Stage::Ending,
            (_, Some(_)) => return Err(invalid(MISMATCH)),
            (end, None) => {
                before.extend_from_slice(b"0\r\n");
                for (name, value) in end.and_then(|end| end.err()?.into_trailers().ok()).iter().flatten() {
                    head::write_line(name, value.as_bytes(), before);
                }
                before.extend_from_slice(b"\r\n");
                self.stage = Stage::Ending;
            }
        }
        Ok(())
    }

    fn poll_write(&mut self, transport: &mut Transport, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let (mut transport, mut out) =
            (Pin::new(transport), (&mut self.before).chain(&mut self.data).chain(&mut self.after));
        while out.has_remaining() {
            let mut slices = [IoSlice::new(&[]); 3];
            let written = match out.chunks_vectored(&mut slices) {
                1 => ready!(transport.as_mut().poll_write(context, &slices[0])),
                count => ready!(transport.as_mut().poll_write_vectored(context, &slices[..count])),
            };
            out.advance(Some(written?).filter(|written| *written > 0).ok_or(io::ErrorKind::WriteZero)?);
        }
        self.data = Bytes::new();
        let mut sent = std::mem::take(&mut self.before).into_inner();
        if sent.capacity() > 0 {
            sent.clear();
            SPARE.set(sent);
        }
        transport.poll_flush(context)
    }
}
