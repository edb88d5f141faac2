//! A pool's background work: following DNS, and checking health.

use std::{
    sync::{Arc, Weak, atomic::Ordering::Relaxed},
    time::Duration,
};

use http::{Request, header};
use tokio::time::{Instant, sleep, timeout};

use super::{
    Endpoint, Failure, Outgoing, Pool,
    connection::Connection,
    endpoint::Address,
    exchange::{Limits, Setback},
};
use crate::config::{HealthCheck, Scheme, ServerUrl};

/// How often a server that failed requests is tried again, and a name that never resolved.
const RETRY: Duration = Duration::from_secs(1);

pub(super) async fn start(pool: &Arc<Pool>) {
    if pool.started.swap(true, Relaxed) {
        return;
    }
    let (mut is_complete, pool) = (resolve(pool, true).await, Arc::downgrade(pool));
    tokio::spawn(async move {
        while let Some(interval) = pool.upgrade().map(|pool| pool.settings.dns_interval.0) {
            sleep(if is_complete { interval } else { interval.min(RETRY) }).await;
            let Some(pool) = pool.upgrade() else { return };
            is_complete = resolve(&pool, is_complete).await;
        }
    });
}

/// Returns whether every server resolved. One that did not keeps its addresses.
async fn resolve(pool: &Arc<Pool>, report: bool) -> bool {
    let old = pool.endpoints();
    let lookups = pool.settings.servers.iter().map(|server| addresses(pool, server));
    let (mut next, mut is_complete) = (Vec::new(), true);
    for (server, found) in pool.settings.servers.iter().zip(futures_util::future::join_all(lookups).await) {
        let known = || old.iter().filter(|endpoint| endpoint.server == *server);
        match found {
            Ok(addresses) => next.extend(addresses.into_iter().map(|address| {
                known().find(|endpoint| endpoint.address == address).cloned().unwrap_or_else(|| {
                    let endpoint = Arc::new(Endpoint::new(pool, server, address));
                    tokio::spawn(watch(Arc::downgrade(pool), Arc::downgrade(&endpoint)));
                    endpoint
                })
            })),
            Err(error) => {
                if report {
                    log::warn!("upstream {}: cannot resolve {}: {error}", pool.name, server.host);
                }
                is_complete = false;
                next.extend(known().cloned());
            }
        }
    }
    pool.endpoints.store(Arc::new(next));
    is_complete
}

async fn addresses(pool: &Pool, server: &ServerUrl) -> std::io::Result<Vec<Address>> {
    if server.scheme == Scheme::Unix {
        return Ok(vec![Address::Unix(pool.folder.join(&server.host))]);
    }
    let lookup = tokio::net::lookup_host((server.host.as_str(), server.port));
    let mut found: Vec<_> = timeout(pool.settings.connect_timeout.0, lookup).await??.collect();
    found.sort_unstable();
    found.dedup();
    Ok(found.into_iter().map(Address::Tcp).collect())
}

/// Runs the active check if there is one, and brings back an endpoint that requests took out.
async fn watch(pool: Weak<Pool>, endpoint: Weak<Endpoint>) {
    let (mut failures, mut checked) = (0, None::<Instant>);
    while let Some((pool, endpoint)) = pool.upgrade().zip(endpoint.upgrade()) {
        let check = pool.settings.health.as_ref();
        let is_due = check.is_some_and(|check| checked.is_none_or(|at| at.elapsed() >= check.interval.0));
        if is_due || endpoint.is_struck_out() {
            checked = Some(Instant::now());
            match pool.probe(&endpoint).await {
                Ok(()) => {
                    failures = 0;
                    endpoint.succeeded();
                    if endpoint.fails_check.swap(false, Relaxed) {
                        log::info!(
                            "upstream {}: {} passes its health check again",
                            pool.name,
                            endpoint.label
                        );
                    }
                }
                Err(why) => {
                    failures += 1;
                    if check.is_some_and(|check| failures >= check.failures.get())
                        && !endpoint.fails_check.swap(true, Relaxed)
                    {
                        log::warn!(
                            "upstream {}: {} fails its health check: {why}",
                            pool.name,
                            endpoint.label
                        );
                    }
                }
            }
        }
        let pause = check.map_or(RETRY, |check| check.interval.0.min(RETRY));
        drop((pool, endpoint));
        sleep(pause).await;
    }
}

impl Pool {
    /// Connects, and asks for the health path if the pool has one.
    pub async fn probe(&self, endpoint: &Endpoint) -> Result<(), String> {
        let connection = Connection::open(self, endpoint, false).await.map_err(|unopened| unopened.why)?;
        let Some(HealthCheck { path, host, timeout: limit, .. }) = &self.settings.health else {
            return Ok(());
        };
        let own_name = match (&endpoint.address, endpoint.server.host.contains(':')) {
            (Address::Unix(_), _) => "localhost",
            (Address::Tcp(_), true) => &endpoint.label,
            (Address::Tcp(_), false) => &endpoint.server.host,
        };
        let request = Request::get(path).header(header::HOST, host.as_deref().unwrap_or(own_name));
        let request = request.header(header::USER_AGENT, "tenantry-health").body(Outgoing::empty());
        let (parts, body) = request.map_err(|error| error.to_string())?.into_parts();
        let head = parts.into();
        let limits = Limits { app: limit.0, client: limit.0 };
        let answer = match connection {
            Connection::Http1(connection) => connection.exchange(&head, body, limits, None).await,
            Connection::Http2(connection) => connection.exchange(&head, body, limits, endpoint).await,
        };
        let status = match answer {
            Ok(response) => response.status,
            Err(Setback::Final(Failure::TimedOut(why))) => return Err(why),
            Err(_) => return Err("the connection ended without a response".into()),
        };
        if status.is_success() || status.is_redirection() {
            Ok(())
        } else {
            Err(format!("{path} answered {status}"))
        }
    }
}
