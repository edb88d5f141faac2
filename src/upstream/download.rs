//! A response's body on its way from the app.

use std::{
    pin::Pin,
    task::{Context, Poll},
};

use bytes::Bytes;
use http_body::{Body, Frame, SizeHint};
use http_body_util::Full;
use hyper::body::Incoming;

use super::{
    http1::{Receiving, Transport},
    http2::Http2,
};
use crate::{config::BoxError, message::Wire};

pub(crate) enum Download {
    /// All of it is at hand.
    Whole(Full<Bytes>),
    Http1(Box<Receiving>),
    /// With its connection, which counts the stream as open.
    Http2(Box<(Incoming, Http2)>),
    /// After a 101 there is no body, but the connection itself.
    Switched(Box<Wire<Transport>>),
}

impl Body for Download {
    type Data = Bytes;
    type Error = BoxError;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BoxError>>> {
        match self.get_mut() {
            Self::Whole(whole) => Pin::new(whole).poll_frame(context).map_err(|never| match never {}),
            Self::Http1(receiving) => {
                receiving.poll_frame(context).map_err(Into::into).map(Result::transpose)
            }
            Self::Http2(stream) => Pin::new(&mut stream.0).poll_frame(context).map_err(Into::into),
            Self::Switched(_) => Poll::Ready(None),
        }
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Whole(whole) => whole.is_end_stream(),
            Self::Http1(receiving) => receiving.is_end(),
            Self::Http2(stream) => stream.0.is_end_stream(),
            Self::Switched(_) => true,
        }
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Whole(whole) => whole.size_hint(),
            Self::Http1(receiving) => receiving.size_hint(),
            Self::Http2(stream) => stream.0.size_hint(),
            Self::Switched(_) => SizeHint::with_exact(0),
        }
    }
}
