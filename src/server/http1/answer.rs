//! A response on its way to an HTTP/1 client.

use std::{
    io,
    pin::Pin,
    task::{Context, Poll, ready},
    time::SystemTime,
};

use http::{Method, StatusCode, Version};
use http_body::Body;
use tokio_util::either::Either;

use crate::{
    message::{Encoder, Framing, Pipe, Preamble, Request, Response},
    proxy::ResponseBody,
    server::stream::Stream,
};

/// What a request allows its response to be.
#[derive(Clone, Copy, Default)]
#[expect(clippy::struct_excessive_bools, reason = "they are independent facts")]
pub(super) struct Terms {
    is_old: bool,
    is_head: bool,
    takes_trailers: bool,
    pub keeps_alive: bool,
}

pub(super) struct Answer {
    encoder: Encoder,
    /// Dropped as soon as its last byte is queued, so that the request has ended before the client
    /// can send another.
    body: Option<ResponseBody>,
    pipe: Option<Pipe>,
    terms: Terms,
    /// Whether only the connection's close tells the client where the body ends.
    pub ends_by_close: bool,
    /// Whether the client is the one being waited for.
    pub is_blocked: bool,
}

impl Terms {
    pub fn of(request: &Request, keeps_alive: bool) -> Self {
        Self {
            is_old: request.version == Version::HTTP_10,
            is_head: request.method == Method::HEAD,
            takes_trailers: request.headers.lists("te", "trailers"),
            keeps_alive,
        }
    }
}

impl Answer {
    pub fn new(response: Response<Option<ResponseBody>>, mut terms: Terms) -> Self {
        let Response { status, reason, mut headers, body } = response;
        let is_bodiless = terms.is_head || matches!(status.as_u16(), 100..200 | 204 | 304);
        let body = body.filter(|body| !is_bodiless && !body.is_end_stream());
        let framing = match body.as_ref().map_or(Some(0), |body| body.size_hint().exact()) {
            Some(length) => Framing::Length(length),
            None if terms.is_old => Framing::UntilClose,
            None => Framing::ChunkSize,
        };
        if is_bodiless && !terms.is_head {
            headers.remove("content-length");
        }
        let ends_by_close = framing == Framing::UntilClose;
        terms.keeps_alive &= !ends_by_close;
        match (terms.keeps_alive, terms.is_old) {
            _ if status == StatusCode::SWITCHING_PROTOCOLS => {}
            (true, false) => {}
            (true, true) => headers.append("connection", "keep-alive"),
            (false, _) => headers.append("connection", "close"),
        }
        if !headers.contains("date") {
            headers.append("date", httpdate::fmt_http_date(SystemTime::now()));
        }
        let reason = reason.as_deref().or(status.canonical_reason()).unwrap_or_default();
        let start = [if terms.is_old { "HTTP/1.0" } else { "HTTP/1.1" }, " ", status.as_str(), " ", reason];
        let encoder = Encoder::new(start, &headers, framing, !is_bodiless);
        Self { encoder, body, pipe: None, terms, ends_by_close, is_blocked: false }
    }

    pub fn keeps_alive(&self) -> bool {
        self.terms.keeps_alive
    }

    /// Changes whenever the client takes something.
    pub fn progress(&self) -> (usize, usize) {
        (self.encoder.sent, self.pipe.as_ref().map_or(0, |pipe| pipe.sent))
    }

    /// Ready once all is sent. After an error the response is cut short.
    pub fn poll_send(&mut self, stream: &mut Stream, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        loop {
            if !self.is_blocked {
                match self.poll_queue(matches!(stream, Either::Left(_)), context) {
                    Poll::Pending if self.encoder.is_empty() => return Poll::Pending,
                    Poll::Ready(Err(error)) => {
                        // A client that saw no byte at all might send the request again.
                        let _ = self.encoder.poll_write(stream, context);
                        return Poll::Ready(Err(error));
                    }
                    _ => {}
                }
            }
            self.is_blocked = true;
            match (&mut self.pipe, &*stream) {
                (Some(pipe), Either::Left(socket)) if pipe.held() > 0 => {
                    ready!(self.encoder.poll_write(&mut Preamble(socket), context))?;
                    ready!(pipe.poll_drain(socket, context))?;
                }
                _ => ready!(self.encoder.poll_write(stream, context))?,
            }
            self.is_blocked = false;
            if self.body.is_none() {
                self.pipe.take().into_iter().for_each(Pipe::release);
                return Poll::Ready(Ok(()));
            }
        }
    }

    /// Ready once there is no more room, or no more body.
    fn poll_queue(&mut self, is_plain: bool, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        while let Some(body) = &mut self.body
            && self.pipe.as_ref().is_none_or(|pipe| pipe.held() == 0)
        {
            if is_plain && self.pipe.is_none() && body.is_worth_splicing() {
                self.pipe = Pipe::open();
            }
            let has_ended = if let Some(pipe) = &mut self.pipe {
                self.encoder.count(ready!(body.poll_splice(pipe, context))?)?;
                false
            } else if !self.encoder.has_room() {
                break;
            } else {
                let frame =
                    ready!(Pin::new(body).poll_frame(context)).transpose().map_err(io::Error::other)?;
                self.encoder.queue(frame.filter(|frame| frame.is_data() || self.terms.takes_trailers))?
            };
            if has_ended || self.encoder.is_paid() {
                self.body = None;
            }
        }
        Poll::Ready(Ok(()))
    }
}
