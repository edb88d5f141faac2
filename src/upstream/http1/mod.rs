//! HTTP/1.1 to an app server, driven by the task of the request itself.
//!
//! hyper's client needs a task and three channels for each connection, and cannot splice. httparse
//! still does all parsing, and a connection is used again only if both messages ended exactly where
//! their framing said.

mod framing;
mod head;
mod sending;
mod wire;

use std::{
    future::poll_fn,
    io,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::Bytes;
use http::{Response, StatusCode};
use http_body::{Frame, SizeHint};
use tokio::time::{Sleep, sleep};
use tokio_util::either::Either;

#[cfg(any(test, fuzzing))]
pub(crate) use self::framing::read_response;
pub(crate) use self::wire::{Transport, Wire};
use self::{
    framing::{Decoded, Framing},
    sending::Sending,
};
use super::{
    Conduit, Download, Endpoint, Failure, Head, Outgoing, conduit,
    exchange::{Limits, Setback, await_head},
};

pub(crate) struct Http1 {
    wire: Wire,
    /// Moving a timer later is much cheaper than making one for each request.
    timer: Pin<Box<Sleep>>,
}

/// A response's body that has yet to arrive, and whatever is left of the request's.
pub(crate) struct Receiving {
    /// `None` once it is back in the pool.
    connection: Option<Box<Http1>>,
    sending: Sending,
    framing: Framing,
    /// The pool to go back to; `None` if the app will close the connection.
    home: Option<(Arc<Endpoint>, usize)>,
    conduit: Option<Conduit>,
    /// Whether the status is 2xx. An app that refuses an upload often resets after its answer.
    is_success: bool,
}

impl Http1 {
    pub fn new(transport: Transport) -> Self {
        Self { wire: Wire::new(transport), timer: Box::pin(sleep(Duration::ZERO)) }
    }

    pub fn is_quiet(&mut self) -> bool {
        self.wire.is_quiet()
    }

    /// Once there is a response, it has taken over the memory of `request`'s headers.
    pub(super) async fn exchange(
        mut self: Box<Self>,
        request: &mut Head<'_>,
        body: Outgoing,
        limits: Limits,
        home: Option<(&Arc<Endpoint>, usize)>,
    ) -> Result<Response<Download>, Setback> {
        let (upload, mut sending, mut heard) = (body.upload(), Sending::new(request, body), false);
        let Self { wire, timer } = &mut *self;
        let answered = poll_fn(|context| {
            sending.advance(&mut wire.transport, context)?;
            loop {
                if !ready!(wire.poll_fill(context))? {
                    return Poll::Ready(Err(invalid("the connection closed without a response")));
                }
                heard = true;
                if let Some(answer) = head::parse(&mut wire.input, request.parts)? {
                    return Poll::Ready(Ok(answer));
                }
            }
        });
        let answer = await_head(answered, timer.as_mut(), upload.as_ref(), limits).await;
        let head::Answer { response, mut framing, keeps_alive } = match answer.map_err(Setback::Final)? {
            Ok(answer) => answer,
            Err(error) => {
                return Err(match upload.and_then(|upload| upload.failure()) {
                    Some(failure) => Setback::Final(failure),
                    None if heard => Setback::Final(Failure::Unavailable(error.to_string())),
                    None => Setback::Unanswered(error.to_string()),
                });
            }
        };
        let home = home.filter(|_| keeps_alive);
        let body = if response.status() == StatusCode::SWITCHING_PROTOCOLS {
            Download::Switched(Box::new(self.wire))
        } else if let Some(whole) = framing.take_whole(&mut self.wire.input) {
            if let Some((endpoint, worker)) = home {
                self.go_home(&sending, endpoint, worker);
            }
            Download::Whole(whole)
        } else {
            let home = home.map(|(endpoint, worker)| (endpoint.clone(), worker));
            Download::Http1(Box::new(Receiving {
                connection: Some(self),
                sending,
                framing,
                home,
                conduit: None,
                is_success: response.status().is_success(),
            }))
        };
        Ok(response.map(|()| body))
    }

    fn go_home(mut self: Box<Self>, sending: &Sending, endpoint: &Endpoint, worker: usize) {
        if sending.is_complete() && self.wire.input.is_empty() {
            self.wire.rest();
            endpoint.keep(worker, super::connection::Connection::Http1(self));
        }
    }
}

impl Receiving {
    pub fn use_conduit(&mut self, conduit: &Conduit) {
        self.conduit =
            matches!(self.framing, Framing::Length(conduit::WORTHWHILE..)).then(|| conduit.clone());
    }

    pub fn poll_frame(&mut self, context: &mut Context<'_>) -> Poll<io::Result<Option<Frame<Bytes>>>> {
        let Some(connection) = &mut self.connection else { return Poll::Ready(Ok(None)) };
        self.sending.advance(&mut connection.wire.transport, context)?;
        let frame = loop {
            if let (Some(conduit), Framing::Length(left), Either::Left(socket)) =
                (&self.conduit, &mut self.framing, &connection.wire.transport)
                && connection.wire.input.is_empty()
            {
                match ready!(conduit.poll_fill(socket, *left, context))? {
                    Some(stand_in) if !stand_in.is_empty() => {
                        *left -= stand_in.len() as u64;
                        break Some(Frame::data(stand_in));
                    }
                    _ => self.conduit = None,
                }
            }

            match self.framing.decode(&mut connection.wire.input)? {
                Decoded::Frame(frame) => break Some(frame),
                Decoded::End => break None,
                Decoded::Incomplete if ready!(connection.wire.poll_fill(context))? => {}
                // A write that failed has used up the reset, so that it now reads as a clean end.
                Decoded::Incomplete
                    if self.framing == Framing::UntilClose
                        && !(self.is_success && self.sending.is_unheard()) =>
                {
                    self.framing = Framing::ENDED;
                }
                Decoded::Incomplete => return Poll::Ready(Err(invalid("the response broke off"))),
            }
        };
        if self.is_end()
            && let Some((connection, (endpoint, worker))) = self.connection.take().zip(self.home.take())
        {
            connection.go_home(&self.sending, &endpoint, worker);
        }
        Poll::Ready(Ok(frame))
    }

    pub fn is_end(&self) -> bool {
        self.framing == Framing::ENDED
    }

    pub fn size_hint(&self) -> SizeHint {
        if let Framing::Length(left) = self.framing { SizeHint::with_exact(left) } else { SizeHint::new() }
    }
}

fn invalid(why: &'static str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, why)
}
