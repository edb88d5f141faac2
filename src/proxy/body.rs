//! A response's body, which holds the request's guard until its last byte.

use std::{
    pin::Pin,
    task::{Context, Poll},
};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use hyper::body::Incoming;

use super::Visit;

pub(crate) struct ResponseBody {
    source: Source,
    visit: Option<Box<Visit>>,
}

enum Source {
    App(Incoming),
    Page(Bytes),
}

impl ResponseBody {
    pub(super) fn relay(body: Incoming, mut visit: Box<Visit>) -> Self {
        visit.note_progress(body.is_end_stream());
        Self { source: Source::App(body), visit: Some(visit) }
    }

    pub(super) fn page(page: Bytes, mut visit: Option<Box<Visit>>) -> Self {
        if let Some(visit) = &mut visit {
            visit.note_progress(false);
        }
        Self { source: Source::Page(page), visit }
    }
}

impl Visit {
    /// It is now the client's turn to take what there is.
    fn note_progress(&mut self, is_complete: bool) {
        self.flight.iter().for_each(|flight| flight.allow(self.patience.0));
        if let Some(lease) = &mut self.lease {
            lease.reusable = is_complete;
        }
    }
}

impl Body for ResponseBody {
    type Data = Bytes;
    type Error = hyper::Error;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Self::Error>>> {
        let this = self.get_mut();
        let mut polled = match &mut this.source {
            Source::App(body) => Pin::new(body).poll_frame(context),
            Source::Page(page) => {
                Poll::Ready((!page.is_empty()).then(|| Ok(Frame::data(std::mem::take(page)))))
            }
        };
        let (is_relayed, is_end) = (matches!(this.source, Source::App(_)), this.is_end_stream());
        let Some(visit) = &mut this.visit else { return polled };
        match &mut polled {
            Poll::Pending => visit.flight.iter().for_each(|flight| flight.allow(visit.patience.1)),
            Poll::Ready(None) => visit.note_progress(is_relayed),
            // hyper now aborts the response, so that the client does not take it for complete.
            Poll::Ready(Some(Err(_))) => {}
            Poll::Ready(Some(Ok(frame))) => {
                if let Some(trailers) = frame.trailers_mut() {
                    visit.proxy.pipeline.load().routing.reserved.clean_response(trailers);
                }
                visit.bytes += frame.data_ref().map_or(0, Bytes::len) as u64;
                visit.note_progress(is_relayed && (is_end || frame.is_trailers()));
            }
        }
        polled
    }

    fn is_end_stream(&self) -> bool {
        match &self.source {
            Source::App(body) => body.is_end_stream(),
            Source::Page(page) => page.is_empty(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match &self.source {
            Source::App(body) => body.size_hint(),
            Source::Page(page) => SizeHint::with_exact(page.len() as u64),
        }
    }
}
