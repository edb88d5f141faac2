//! WebSocket, the one upgrade that is passed on. Any other, such as h2c, would carry later
//! requests past all header cleaning.

use std::{future::poll_fn, pin::pin};

use http::{HeaderMap, HeaderValue, Method, Response, StatusCode, Version, header, request, response};
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tokio::io::AsyncWriteExt;

use super::{Refusal, Refused, ResponseBody, Visit, forwarding::list, spawn_supervised};
use crate::upstream::Download;

/// The client's side, which becomes available once the 101 has been sent.
pub(super) struct Tunnel(OnUpgrade);

impl Tunnel {
    pub fn requested(head: &mut request::Parts, has_body: bool) -> Option<Self> {
        let upgrade = head.extensions.remove::<OnUpgrade>()?;
        let is_asked = names_websocket(&head.headers)
            && list(&head.headers, &header::CONNECTION).any(|token| token.eq_ignore_ascii_case(b"upgrade"));
        (is_asked && head.method == Method::GET && head.version == Version::HTTP_11 && !has_body)
            .then_some(Self(upgrade))
    }

    /// Puts back the two headers that cleaning removed.
    pub fn offer(headers: &mut HeaderMap) {
        headers.insert(header::CONNECTION, HeaderValue::from_static("Upgrade"));
        headers.insert(header::UPGRADE, HeaderValue::from_static("websocket"));
    }

    pub fn accepted(requested: Option<Self>, response: &Response<Download>) -> Result<Option<Self>, Refused> {
        match requested {
            _ if response.status() != StatusCode::SWITCHING_PROTOCOLS => Ok(None),
            Some(tunnel) if names_websocket(response.headers()) => Ok(Some(tunnel)),
            _ => {
                Err(Refusal::UpstreamUnavailable
                    .because("the app switched to a protocol that was not offered"))
            }
        }
    }

    /// Moves the guard to a task that copies both ways, and returns the 101's empty body.
    pub fn open(self, head: &mut response::Parts, app: Download, mut visit: Box<Visit>) -> ResponseBody {
        Self::offer(&mut head.headers);
        if let Download::Switched(mut app) = app {
            spawn_supervised(&tokio::runtime::Handle::current(), async move {
                visit.resolved();
                let mut copy = pin!(async {
                    let mut client = TokioIo::new(self.0.await.ok()?);
                    client.write_all_buf(&mut app.input).await.ok()?;
                    client.flush().await.ok()?;
                    tokio::io::copy_bidirectional(&mut client, &mut app.transport).await.ok()
                });
                // The task is woken only when one of the two sockets has moved.
                let copied = poll_fn(|context| {
                    visit.flight.iter().for_each(|flight| flight.allow(visit.patience.1));
                    copy.as_mut().poll(context)
                });
                visit.bytes = copied.await.map_or(0, |(_, to_client)| to_client);
            });
        }
        ResponseBody::none()
    }
}

fn names_websocket(headers: &HeaderMap) -> bool {
    list(headers, &header::UPGRADE).any(|protocol| protocol.eq_ignore_ascii_case(b"websocket"))
}
