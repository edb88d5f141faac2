//! One read of the landlord into the registry: what changed, or everything.
//!
//! Each read is a single statement, so it sees one commit and works through a transaction pooler.

use std::{
    pin::pin,
    time::{Duration, Instant},
};

use anyhow::{Context, bail};
use deadpool_postgres::{Client, Pool};
use futures_util::{FutureExt, TryStreamExt};
use tokio::time::timeout;
use tokio_postgres::{Row, types::Type};

use super::postgres::{Target, advise};
use crate::{
    registry::{Change, Registry, Update},
    tenant::{Domain, Record, Tenant},
};

/// The backstop for a change that no trigger saw.
const FULL_READ_INTERVAL: Duration = Duration::from_mins(15);
/// How many bad rows one read names in the log.
const MAX_REPORTS: usize = 20;

const TENANTS: &str = "
    SELECT id::text, name, status, plan, upstream, dsn, nullif(settings, '{}')::text AS settings,
        ARRAY(SELECT domain::text FROM tenantry.domains WHERE tenant_id = t.id ORDER BY is_primary DESC, domain) AS domains
    FROM tenantry.tenants t";
/// The one row without a key tells where the statement stood.
const POSITION: &str = "
    SELECT NULL, pg_current_snapshot()::text, tenantry.epoch(), NULL, NULL, NULL, NULL, NULL, NULL::text[]";

pub(super) struct Reader {
    target: Target,
    pool: Pool,
    position: Option<Position>,
    read_fully: Instant,
}

struct Position {
    snapshot: String,
    epoch: String,
}

pub(super) struct Read {
    pub changes: Vec<Change>,
    pub was_full: bool,
}

impl Reader {
    pub fn new(target: &Target) -> anyhow::Result<Self> {
        Ok(Self { target: target.clone(), pool: target.pool(1)?, position: None, read_fully: Instant::now() })
    }

    /// A read that fails changes nothing.
    pub async fn read(&mut self, registry: &Registry) -> anyhow::Result<Read> {
        let client = self.target.borrow(&self.pool).await?;
        let result = self.read_with(&client, registry).await;
        if result.is_err() {
            // The connection may be half open, so the next read starts with a new one.
            drop(Client::take(client));
        }
        result.map_err(advise)
    }

    async fn read_with(&mut self, client: &Client, registry: &Registry) -> anyhow::Result<Read> {
        if let Some(seen) = self.position.as_ref().filter(|_| self.read_fully.elapsed() < FULL_READ_INTERVAL)
        {
            let mut update = registry.update();
            if let Some(position) = fetch(client, Some(seen), &mut update).await? {
                self.position = Some(position);
                return Ok(Read { changes: registry.commit(update), was_full: false });
            }
        }
        let mut update = registry.update();
        self.position = fetch(client, None, &mut update).await?;
        self.read_fully = Instant::now();
        update.remove_the_rest();
        Ok(Read { changes: registry.commit(update), was_full: true })
    }
}

/// Reads what changed since `seen`, or everything. `None` means that the log cannot tell what changed.
async fn fetch(
    client: &Client,
    seen: Option<&Position>,
    update: &mut Update,
) -> anyhow::Result<Option<Position>> {
    let (rows, patience) = match seen {
        Some(_) => (
            format!(
                "SELECT coalesce(changed, ''), t.* FROM tenantry.changed_since($1::pg_snapshot) changed
                 LEFT JOIN LATERAL ({TENANTS} WHERE t.id = changed LIMIT 1) t ON true"
            ),
            Duration::from_secs(5),
        ),
        None => (format!("SELECT '', t.* FROM ({TENANTS}) t"), Duration::from_secs(30)),
    };
    let silent = || format!("the landlord did not answer for {} s", patience.as_secs());
    let query = format!("{POSITION} UNION ALL {rows}");
    let parameters = seen.map(|seen| (seen.snapshot.clone(), Type::TEXT));
    let mut rows =
        pin!(timeout(patience, client.query_typed_raw(&query, parameters)).await.with_context(silent)??);

    let (mut position, mut has_gap, mut reports) = (None, false, 0);
    loop {
        let row = match rows.try_next().now_or_never() {
            Some(row) => row?,
            None => timeout(patience, rows.try_next()).await.with_context(silent)??,
        };
        let Some(row) = row else { break };
        match (row.try_get::<_, Option<&str>>(0)?, row.try_get::<_, Option<&str>>(1)?) {
            (None, _) => position = Some((row.try_get(1)?, row.try_get::<_, Option<String>>(2)?)),
            (Some(""), None) => has_gap = true,
            (Some(changed), None) => update.remove(changed),
            (Some(_), Some(id)) => {
                let (tenant, problem) = tenant_of(id, &row)?;
                if let (true, Some(problem)) = (update.put(tenant), problem) {
                    reports += 1;
                    if reports <= MAX_REPORTS {
                        log::warn!("tenant {id:?} {problem}");
                    }
                }
            }
        }
    }
    let Some((snapshot, Some(epoch))) = position else {
        bail!(
            "the landlord's triggers are missing or disabled, as during a restore: finish it, or enable them again"
        );
    };
    let continues = seen.is_none_or(|seen| seen.epoch == epoch && !has_gap);
    Ok(continues.then_some(Position { snapshot, epoch }))
}

/// The tenant in a row, and what to report about it.
fn tenant_of(id: &str, row: &Row) -> anyhow::Result<(Tenant, Option<String>)> {
    let (mut fault, mut ignored) = (None, None);
    let names: Vec<&str> = row.try_get(8)?;
    let domains: Vec<Domain> =
        names.iter().filter_map(|name| name.parse().map_err(|why| ignored = Some(why)).ok()).collect();
    let status = row.try_get::<_, &str>(3)?.parse().map_err(|why| fault = Some(why));
    let settings = row.try_get::<_, Option<&str>>(7)?.map(serde_json::from_str).transpose();
    let settings = settings.map_err(|error| fault = Some(format!("its settings cannot be read: {error}")));
    let tenant = Tenant::new(Record {
        id,
        name: row.try_get(2)?,
        status: status.unwrap_or_default(),
        plan: row.try_get(4)?,
        upstream: row.try_get(5)?,
        dsn: row.try_get(6)?,
        settings: settings.unwrap_or_default().unwrap_or_default(),
        domains: &domains,
        fault,
    });
    let refused = tenant.fault().map(|fault| format!("is refused until its row is fixed: {fault}"));
    Ok((tenant, refused.or(ignored.map(|why| format!("has a domain that is ignored: {why}")))))
}
