//! A request's way past its plan's rate and through its pool's queue.

use std::{pin::Pin, sync::Arc, task::Poll, time::Duration};

use http::{HeaderMap, header, request::Parts};

use super::{Pipeline, Refusal, Refused, Reply, Visit};
use crate::{
    admission::Denial,
    upstream::{Download, Pool},
};

impl Visit {
    /// Says for how long at most the request must wait in line, if it must.
    pub fn admit(&mut self, pipeline: &Pipeline, pool: &Pool) -> Result<Option<Duration>, Refused> {
        pipeline.shares.enter(self.route.tenant.as_ref(), &pool.name, &mut self.permit).map_err(|wait| {
            Refused::from(Refusal::RateLimited).retry_after(Some(wait.as_secs().saturating_add(1)))
        })?;
        let Some(permit) = &self.permit else { return Ok(None) };
        let Poll::Ready(verdict) = permit.verdict() else { return Ok(Some(pool.settings.queue_timeout.0)) };
        verdict?;
        if let Some(upload) = self.upload.clone() {
            permit.transfer(move || upload.is_complete());
        }
        Ok(None)
    }

    /// Only a body that the app may still be working on keeps the slot.
    pub fn downloading(&mut self, headers: &HeaderMap, body: &Download) {
        let Some(permit) = &self.permit else { return };
        let kind = headers.get(header::CONTENT_TYPE).and_then(|kind| kind.as_bytes().get(..17));
        let is_event_stream = kind.is_some_and(|kind| kind.eq_ignore_ascii_case(b"text/event-stream"));
        if is_event_stream || matches!(body, Download::Whole(_) | Download::Switched(_)) {
            self.permit = None;
        } else {
            permit.transfer(|| false);
        }
    }
}

/// Waits for a slot, and then starts over with it: the tenant, its domains and the config may all
/// have changed meanwhile. Boxed, so that only a request that waits pays for the room.
pub(super) fn serve_in_turn<'a>(
    limit: Duration,
    pipeline: &'a mut Arc<Pipeline>,
    visit: &'a mut Visit,
    head: Parts,
) -> Pin<Box<dyn Future<Output = Result<Reply, Refused>> + Send + 'a>> {
    Box::pin(async move {
        if let Some(permit) = &visit.permit {
            permit.wait(limit).await?;
        }
        *pipeline = visit.proxy.pipeline.load_full();
        Box::pin(super::serve(pipeline, visit, head)).await
    })
}

impl From<Denial> for Refused {
    fn from(denial: Denial) -> Self {
        match denial {
            Denial::PoolBusy => {
                Refusal::Overloaded.because("the pool's max_queued or queue_timeout is reached")
            }
            Denial::PlanReached => {
                Refusal::RateLimited.saying("This account has too many requests under way.")
            }
        }
    }
}
