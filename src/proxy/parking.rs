//! A held tenant's request waits here, and then starts over with the tenant and config of that time.

use std::{sync::Arc, time::Instant};

use futures_util::future::BoxFuture;
use http::request::Parts;

use super::{Pipeline, Proxy, Refusal, Refused, Reply, Visit, serve};
use crate::{
    admission::hold::{Gate, TurnedAway},
    tenant::Tenant,
};

/// To be asked once the request is among the flights: a node shuts a gate before it counts those,
/// so each request is either counted or parked.
pub(super) fn must_start_over(visit: &Visit) -> bool {
    let proxy = &visit.proxy;
    !proxy.holds.is_calm_since(visit.started)
        && visit.route.tenant.as_ref().is_some_and(|tenant| proxy.is_held_or_outdated(tenant))
}

/// Boxed, so that requests that are not held do not pay for its size.
pub(super) fn start_over<'a>(
    pipeline: &'a mut Arc<Pipeline>,
    visit: &'a mut Visit,
    head: Parts,
) -> BoxFuture<'a, Result<Reply, Refused>> {
    Box::pin(async move {
        visit.flight.take().inspect(|flight| visit.proxy.flights.leave(flight));
        // A request that comes from the queue must not sit on its slot while it is parked.
        (visit.permit, visit.was_parked) = (None, true);
        if let Some(tenant) = &visit.route.tenant {
            visit.proxy.wait_out_hold(tenant, visit.started).await?;
        }
        *pipeline = visit.proxy.pipeline.load_full();
        serve(pipeline, visit, head).await
    })
}

impl Proxy {
    /// A whole move may have passed since `tenant` was looked up.
    pub fn is_held_or_outdated(&self, tenant: &Tenant) -> bool {
        self.gate(tenant).is_some()
            || self.registry.index().get(tenant.id()).is_none_or(|now| now.address() != tenant.address())
    }

    /// Returns at once unless the tenant is held. Afterwards the caller must look it up again.
    pub async fn wait_out_hold(&self, tenant: &Tenant, arrived: Instant) -> Result<(), Refused> {
        let Some(gate) = self.gate(tenant) else { return Ok(()) };
        let limits = self.pipeline.load().hold;
        gate.pass(limits, arrived).await.map_err(|why| match why {
            TurnedAway::Full => {
                Refusal::Overloaded.because("the tenant is held, and hold.max_parked is reached")
            }
            TurnedAway::TimedOut => {
                Refusal::HoldTimeout.because("the tenant is held for longer than hold.max_wait")
            }
        })
    }

    fn gate(&self, tenant: &Tenant) -> Option<Arc<Gate>> {
        self.holds.gate(tenant.id(), || self.registry.catch_up.is_up())
    }
}
