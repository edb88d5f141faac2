//! HTTP/1.1 to an app server, driven by the task of the request itself.
//!
//! hyper's client needs a task and three channels for each connection, and cannot splice. httparse
//! still does all parsing, and a connection is used again only if both messages ended exactly where
//! their framing said.

mod head;
mod sending;
mod transport;

use std::{
    future::poll_fn,
    io,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::Bytes;
use http::StatusCode;
use http_body::{Frame, SizeHint};
use tokio::time::{Sleep, sleep};
use tokio_util::either::Either;

#[cfg(any(test, fuzzing))]
pub(crate) use self::head::read_response;
use self::sending::Sending;
pub(crate) use self::transport::Transport;
use super::{
    Download, Endpoint, Failure, Outgoing,
    exchange::{Limits, Setback, await_head},
};
use crate::message::{Decoded, Framing, Pipe, Request, Response, Wire, invalid};

pub(crate) struct Http1 {
    wire: Wire<Transport>,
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
    /// Whether the status is 2xx. An app that refuses an upload often resets after its answer.
    is_success: bool,
}

impl Http1 {
    pub fn new(transport: Transport) -> Self {
        Self { wire: Wire::new(transport, Bytes::new()), timer: Box::pin(sleep(Duration::ZERO)) }
    }

    pub fn is_quiet(&mut self) -> bool {
        transport::is_quiet(&mut self.wire)
    }

    pub(super) async fn exchange(
        mut self: Box<Self>,
        request: &Request,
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
                if let Some(answer) = head::parse(&mut wire.input, &request.method)? {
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
        let body = if response.status == StatusCode::SWITCHING_PROTOCOLS {
            Download::Switched(Box::new(self.wire))
        } else if let Some(whole) = framing.take_whole(&mut self.wire.input) {
            if let Some((endpoint, worker)) = home {
                self.go_home(&sending, endpoint, worker);
            }
            Download::Whole(whole.into())
        } else {
            let home = home.map(|(endpoint, worker)| (endpoint.clone(), worker));
            Download::Http1(Box::new(Receiving {
                connection: Some(self),
                sending,
                framing,
                home,
                is_success: response.status.is_success(),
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
    /// Whether the rest of the body is large, and can skip the proxy's memory.
    pub fn is_worth_splicing(&self) -> bool {
        let is_bare =
            |wire: &Wire<Transport>| wire.input.is_empty() && matches!(wire.transport, Either::Left(_));
        matches!(self.framing, Framing::Length(Pipe::WORTHWHILE..))
            && self.connection.as_ref().is_some_and(|connection| is_bare(&connection.wire))
    }

    /// Takes the place of [`Self::poll_frame`] from the time that splicing is worth it.
    pub fn poll_splice(&mut self, pipe: &mut Pipe, context: &mut Context<'_>) -> Poll<io::Result<usize>> {
        let mut length = 0;
        if let (Some(connection), Framing::Length(left)) = (&mut self.connection, &mut self.framing) {
            self.sending.advance(&mut connection.wire.transport, context)?;
            if let Either::Left(socket) = &connection.wire.transport {
                length = ready!(pipe.poll_fill(socket, *left, context))?;
                *left -= length as u64;
            }
        }
        self.leave_if_ended();
        Poll::Ready(if length > 0 { Ok(length) } else { Err(invalid("the response broke off")) })
    }

    pub fn poll_frame(&mut self, context: &mut Context<'_>) -> Poll<io::Result<Option<Frame<Bytes>>>> {
        let Some(connection) = &mut self.connection else { return Poll::Ready(Ok(None)) };
        self.sending.advance(&mut connection.wire.transport, context)?;
        let frame = loop {
            match self.framing.decode(&mut connection.wire.input, head::MAX_SIZE)? {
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
        self.leave_if_ended();
        Poll::Ready(Ok(frame))
    }

    pub fn is_end(&self) -> bool {
        self.framing == Framing::ENDED
    }

    pub fn size_hint(&self) -> SizeHint {
        if let Framing::Length(left) = self.framing { SizeHint::with_exact(left) } else { SizeHint::new() }
    }

    fn leave_if_ended(&mut self) {
        if self.is_end()
            && let Some((connection, (endpoint, worker))) = self.connection.take().zip(self.home.take())
        {
            connection.go_home(&self.sending, &endpoint, worker);
        }
    }
}
