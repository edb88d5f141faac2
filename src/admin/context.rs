//! `/v1/context/{id}`: a tenant's current context, for a queue worker whose job names only the id.

use super::reply::{self, Problem, Reply};
use crate::{
    fleet::tenants::find_in,
    proxy::{Errand, Refusal, Refused},
    server::Node,
    tenant::{Status, Tenant},
};

pub(super) async fn get(node: &Node, id: &str) -> Result<Reply, Problem> {
    let tenant = super::held::find_once_released(node, id).await?;
    if let Some(refusal) = Refusal::of_status(tenant.status()) {
        return Err(Refused::from(refusal).into());
    }
    let pipeline = node.pipeline();
    let errand = Errand::begin(&pipeline.routing.bootstrappers, &pipeline.events, &tenant, "worker").await?;
    Ok(reply::json(&errand.context().iter().collect()))
}

/// A job may be queued in the very transaction that creates its tenant.
pub(super) async fn find(node: &Node, id: &str) -> Result<Tenant, Refused> {
    let known = || find_in(&node.registry.index(), id).ok();
    if let Some(tenant) = known().filter(|tenant| tenant.status() != Status::Pending) {
        return Ok(tenant);
    }
    let is_current = node.registry.catch_up.join().await && node.registry.index().is_loaded();
    known()
        .ok_or_else(|| if is_current { Refusal::TenantNotFound } else { Refusal::LandlordUnavailable }.into())
}
