//! A request's body, from the connection that reads it to whichever task sends it on.

use std::{
    collections::VecDeque,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, Waker},
};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use parking_lot::Mutex;

use crate::{
    config::BoxError,
    message::{Decoded, Framing},
};

/// Reading pauses once so many bytes or frames wait to be taken.
const AHEAD: (usize, usize) = (64 << 10, 16);
const MAX_TRAILERS: usize = 16 << 10;

/// The connection's end.
pub(super) struct Intake {
    framing: Framing,
    queue: Arc<Mutex<Queue>>,
}

/// The pipeline's end.
pub(super) struct Taker(Arc<Mutex<Queue>>);

#[derive(Default)]
struct Queue {
    frames: VecDeque<Frame<Bytes>>,
    bytes: usize,
    /// What has yet to be taken of a declared length.
    left: Option<u64>,
    /// Whether the body ended well, once it has ended.
    end: Option<bool>,
    is_wanted: bool,
    giver: Option<Waker>,
    taker: Option<Waker>,
}

#[derive(PartialEq)]
pub(super) enum Need {
    Input,
    /// The connection is woken once the taker has made room.
    Room,
    /// The body has ended, well or badly.
    Nothing,
}

impl Intake {
    pub fn new(framing: Framing) -> (Self, Taker) {
        let left = if let Framing::Length(left) = framing { Some(left) } else { None };
        let queue = Arc::new(Mutex::new(Queue { left, ..Queue::default() }));
        (Self { framing, queue: queue.clone() }, Taker(queue))
    }

    /// Whether the next request's start is known.
    pub fn is_complete(&self) -> bool {
        self.framing == Framing::ENDED
    }

    /// Whether the pipeline has asked for the body. If not, the caller is woken once it does.
    pub fn is_wanted(&self, waker: &Waker) -> bool {
        let mut queue = self.queue.lock();
        if !queue.is_wanted {
            queue.giver = Some(waker.clone());
        }
        queue.is_wanted
    }

    /// Hands over as much of `input` as belongs to the body and has room.
    pub fn feed(&mut self, input: &mut Bytes, waker: &Waker) -> Need {
        let mut queue = self.queue.lock();
        let need = loop {
            if self.is_complete() {
                queue.end = Some(true);
            }
            if queue.end.is_some() {
                break Need::Nothing;
            } else if queue.bytes >= AHEAD.0 || queue.frames.len() >= AHEAD.1 {
                queue.giver = Some(waker.clone());
                break Need::Room;
            }
            match self.framing.decode(input, MAX_TRAILERS) {
                Ok(Decoded::Frame(frame)) => {
                    queue.bytes += frame.data_ref().map_or(0, Bytes::len);
                    queue.frames.push_back(frame);
                }
                Ok(Decoded::Incomplete) => break Need::Input,
                Ok(Decoded::End) => {}
                Err(_) => queue.end = Some(false),
            }
        };
        if !queue.frames.is_empty() || queue.end.is_some() {
            queue.taker.take().into_iter().for_each(Waker::wake);
        }
        need
    }
}

impl Body for Taker {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        let mut queue = self.0.lock();
        queue.is_wanted = true;
        queue.giver.take().into_iter().for_each(Waker::wake);
        match (queue.frames.pop_front(), queue.end) {
            (Some(frame), _) => {
                let length = frame.data_ref().map_or(0, Bytes::len);
                queue.bytes -= length;
                queue.left = queue.left.map(|left| left - length as u64);
                Poll::Ready(Some(Ok(frame)))
            }
            (None, Some(true)) => Poll::Ready(None),
            (None, Some(false)) => Poll::Ready(Some(Err("the body's chunks are not valid".into()))),
            (None, None) => {
                queue.taker = Some(context.waker().clone());
                Poll::Pending
            }
        }
    }

    fn is_end_stream(&self) -> bool {
        self.0.lock().left == Some(0)
    }

    fn size_hint(&self) -> SizeHint {
        self.0.lock().left.map(SizeHint::with_exact).unwrap_or_default()
    }
}
