//! `/v1/tenants/{id}/hold` and `/release`. They write no tenant, so they work under a preset too.

use std::{sync::Arc, time::Duration};

use serde::Deserialize;
use serde_json::json;
use tokio::{
    sync::Semaphore,
    time::{error::Elapsed, timeout},
};

use super::{
    reply::{self, Problem, Reply},
    tenants::find,
};
use crate::{
    fleet::{
        hold::{self, LEASES, Quorum},
        tenants::Failure,
    },
    landlord::{self, postgres::Target},
    server::Node,
};

const MAX_TIMEOUT_SECONDS: u64 = 300;
/// For a turn and for the landlord, beyond what the nodes get.
const PATIENCE: Duration = Duration::from_secs(40);

/// Each has a connection to the landlord. A release does not wait behind holds.
static HOLDS: Semaphore = Semaphore::const_new(8);
static RELEASES: Semaphore = Semaphore::const_new(8);

#[derive(Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(super) struct Terms {
    lease_seconds: u64,
    timeout_seconds: u64,
}

impl Default for Terms {
    fn default() -> Self {
        Self { lease_seconds: 300, timeout_seconds: 30 }
    }
}

pub(super) async fn take(node: &Arc<Node>, id: &str, terms: Terms) -> Result<Reply, Problem> {
    let [lease, wait] = [terms.lease_seconds, terms.timeout_seconds].map(Duration::from_secs);
    if !LEASES.contains(&lease) {
        let (shortest, longest) = (LEASES.start().as_secs(), LEASES.end().as_secs());
        return Err(Failure::Invalid(format!("lease_seconds is from {shortest} to {longest}")).into());
    }
    if !(1..=MAX_TIMEOUT_SECONDS).contains(&terms.timeout_seconds) {
        return Err(Failure::Invalid(format!("timeout_seconds is from 1 to {MAX_TIMEOUT_SECONDS}")).into());
    }
    let (landlord, tenant, node) = (landlord_of(node)?, find(node, id).await?, node.clone());
    let take = async move {
        let _turn = timeout(PATIENCE / 2, HOLDS.acquire())
            .await
            .map_err(|_| Failure::Conflict("too many holds are waiting for the nodes: try again".into()))?;
        let client = landlord.connect().await?;
        let quorum = Quorum { timeout: wait, ignored: Vec::new(), may_be_empty: false };
        let nodes = hold::hold(&client, tenant.id(), lease, &quorum, node.leaving.cancelled()).await;
        Ok(json!({ "tenant": tenant.id(), "nodes": nodes.map_err(blame)?, "lease_seconds": lease.as_secs() }))
    };
    // A hold that fails is taken back even if the caller has hung up.
    Ok(reply::json(&tokio::spawn(within(wait + PATIENCE, take)).await??))
}

pub(super) async fn release(node: &Node, id: &str) -> Result<Reply, Problem> {
    let landlord = landlord_of(node)?;
    let release = async {
        let _turn = RELEASES.acquire().await;
        hold::release(&landlord.connect().await?, id, find(node, id)).await
    };
    let (id, was_held) = within(PATIENCE, Box::pin(release)).await?;
    Ok(reply::json(&json!({ "tenant": id, "was_held": was_held })))
}

/// The one that this node follows, which a reload does not change.
fn landlord_of(node: &Node) -> Result<Target, Failure> {
    let target = landlord::target(&node.first_config).map_err(anyhow::Error::from)?;
    target
        .ok_or_else(|| Failure::ReadOnly("a hold is kept in the landlord database: add a [landlord]".into()))
}

async fn within<T>(limit: Duration, work: impl Future<Output = Result<T, Failure>>) -> Result<T, Failure> {
    let late = "the landlord did not answer in time: repeat the request";
    timeout(limit, work).await.map_err(|_| Failure::Landlord(late.into()))?
}

/// What is not the landlord's fault is a node that does not acknowledge, or a move.
fn blame(error: anyhow::Error) -> Failure {
    if error.is::<tokio_postgres::Error>() || error.is::<Elapsed>() {
        error.into()
    } else {
        Failure::Conflict(format!("{error:#}"))
    }
}
