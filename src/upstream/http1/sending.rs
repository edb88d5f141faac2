//! A request on its way out, which goes on while the response comes in.

use std::{
    io,
    pin::Pin,
    task::{Context, Poll},
};

use http::uri::PathAndQuery;
use http_body::Body;

use super::Transport;
use crate::{
    message::{Encoder, Framing, Request, invalid},
    upstream::Outgoing,
};

pub(super) struct Sending {
    encoder: Encoder,
    body: Outgoing,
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
    /// The framing comes from the body alone, whatever the headers said.
    pub fn new(request: &Request, body: Outgoing) -> Self {
        let framing = body.size_hint().exact().map_or(Framing::ChunkSize, Framing::Length);
        let is_declared = framing != Framing::ENDED || request.headers.contains("content-length");
        let target = request.uri.path_and_query().map_or("/", PathAndQuery::as_str);
        let start = [request.method.as_str(), " ", target, " ", "HTTP/1.1"];
        let encoder = Encoder::new(start, &request.headers, framing, is_declared);
        Self { stage: if body.is_end_stream() { Stage::Ending } else { Stage::Starting }, encoder, body }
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
            while self.stage != Stage::Ending && self.encoder.has_room() && !is_starved {
                let stage = std::mem::replace(&mut self.stage, Stage::Streaming);
                match Pin::new(&mut self.body).poll_frame(context) {
                    Poll::Ready(frame) => {
                        let has_ended = self.encoder.queue(frame.transpose().map_err(invalid)?)?;
                        if has_ended || (self.encoder.is_paid() && self.body.is_end_stream()) {
                            self.stage = Stage::Ending;
                        }
                    }
                    Poll::Pending if stage == Stage::Starting => {
                        context.waker().wake_by_ref();
                        return Ok(());
                    }
                    Poll::Pending => is_starved = true,
                }
            }
            match self.encoder.poll_write(transport, context) {
                Poll::Ready(Ok(())) if self.stage == Stage::Ending => self.stage = Stage::Complete,
                Poll::Ready(Ok(())) if !is_starved => {}
                Poll::Ready(Err(_)) => self.stage = Stage::Unheard,
                Poll::Ready(Ok(())) | Poll::Pending => break,
            }
        }
        Ok(())
    }
}
