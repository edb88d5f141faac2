//! A response's body, which holds the request's guard until its last byte.

use std::{
    pin::Pin,
    task::{Context, Poll},
};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};

use super::Visit;
use crate::{config::BoxError, upstream::Download};

pub(crate) struct ResponseBody {
    source: Download,
    visit: Option<Box<Visit>>,
    failure: Option<BoxError>,
}

impl ResponseBody {
    pub(super) fn new(mut source: Download, mut visit: Box<Visit>) -> Self {
        visit.peer.conduit.iter().for_each(|conduit| source.use_conduit(conduit));
        visit.note_progress(source.is_end_stream());
        Self { source, visit: Some(visit), failure: None }
    }

    /// The body of a 101, whose guard has gone to the tunnel.
    pub(super) fn none() -> Self {
        Self { source: Download::Whole(Bytes::new()), visit: None, failure: None }
    }
}

impl Visit {
    /// It is now the client's turn to take what there is.
    fn note_progress(&mut self, is_complete: bool) {
        self.flight.iter().for_each(|flight| flight.allow(self.patience.0));
        self.is_answered = is_complete;
    }
}

impl Body for ResponseBody {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Self::Error>>> {
        let this = self.get_mut();
        if let Some(failure) = this.failure.take() {
            // hyper now aborts the response, so that the client does not take it for complete.
            return Poll::Ready(Some(Err(failure)));
        }
        let mut polled = Pin::new(&mut this.source).poll_frame(context);
        let Some(visit) = &mut this.visit else { return polled };
        match polled {
            Poll::Pending => visit.flight.iter().for_each(|flight| flight.allow(visit.patience.1)),
            Poll::Ready(None) => visit.note_progress(true),
            Poll::Ready(Some(Ok(ref mut frame))) => {
                if let Some(trailers) = frame.trailers_mut() {
                    visit.proxy.pipeline.load().routing.reserved.clean_response(trailers);
                }
                visit.bytes += frame.data_ref().map_or(0, Bytes::len) as u64;
                visit.note_progress(this.source.is_end_stream() || frame.is_trailers());
            }
            // hyper gets a turn to send what it has. A client that saw no byte at all might send the
            // request again.
            Poll::Ready(Some(Err(failure))) => {
                this.failure = Some(failure);
                context.waker().wake_by_ref();
                return Poll::Pending;
            }
        }
        polled
    }

    fn is_end_stream(&self) -> bool {
        self.source.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.source.size_hint()
    }
}
