//! `/v1/overview`: this node's recent traffic, and the health of what it depends on.

use serde_json::{Value, json};

use super::reply::{self, Reply};
use crate::{server::Node, upstream::Pool};

/// How many tenants each ranking lists.
const LEADERS: usize = 10;

pub(super) fn get(node: &Node) -> Reply {
    let (metrics, index) = (&node.metrics, node.registry.index());
    metrics.settle(|id| index.get(id).is_some());
    let ((last_minute, history), leaders) = (metrics.traffic(), metrics.leaders(LEADERS));
    let source = node.config().landlord.as_ref().map_or(json!("config"), |landlord| json!(landlord.preset));
    reply::json(&json!({
        "version": env!("CARGO_PKG_VERSION"),
        "ready": node.is_ready(),
        "tenants": index.len(),
        "invalid_tenants": index.faulty(),
        "requests_in_flight": node.proxies.iter().map(|proxy| proxy.flights.len()).sum::<usize>(),
        "connections": metrics.connections.get(),
        "config_valid": metrics.config_valid.get() == 1,
        "landlord": { "source": source, "up": index.is_loaded() && node.registry.catch_up.is_up() },
        "upstreams": node.pipeline().upstreams.pools().map(|pool| describe(pool)).collect::<Value>(),
        "nodes": null,
        "last_minute": last_minute,
        "history": history,
        "busiest": leaders.busiest,
        "failing": leaders.failing,
    }))
}

fn describe(pool: &Pool) -> Value {
    let endpoints = pool.endpoints();
    let servers = endpoints
        .iter()
        .map(|server| json!({ "address": server.label, "up": server.is_up(), "in_flight": server.load() }));
    json!({ "name": &*pool.name, "servers": servers.collect::<Value>() })
}
