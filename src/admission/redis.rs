//! Makes rates hold across nodes. Requests use their node's buckets alone, and a thread squares
//! those with the fleet's in Redis.

use std::{
    sync::{Arc, Weak},
    time::{Duration, Instant},
};

use prometheus::IntGaugeVec;
use redis::{Client, Connection, RedisResult, Script};

use super::buckets::{Buckets, Spending};
use crate::config::{Config, ConfigError};

const KEY: &str = "rate_limits.redis_url";
const INTERVAL: Duration = Duration::from_millis(100);
/// For each step of talking to Redis, and the pause after a failure.
const PATIENCE: Duration = Duration::from_secs(1);
/// How many tenants go into one call, which blocks Redis for all its other clients.
const BATCH: usize = 200;

/// The thread runs for as long as this lives.
pub(super) struct Redis {
    url: String,
    client: Client,
    script: Script,
    buckets: Arc<Buckets>,
}

impl Redis {
    /// Connects to nothing.
    pub fn compile(config: &Config, buckets: Arc<Buckets>) -> Result<Option<Self>, ConfigError> {
        // An unset variable with an empty default turns it off.
        let url = config.rate_limits.redis_url.as_ref().map(|url| url.expose().trim());
        let Some(url) = url.filter(|url| !url.is_empty()) else { return Ok(None) };
        let client = Client::open(url).map_err(|_| {
            config
                .error(KEY, "expected redis://[user:password@]host[:port][/db], rediss://... or unix:///path")
        })?;
        Ok(Some(Self { url: url.into(), client, script: Script::new(include_str!("spend.lua")), buckets }))
    }

    /// Keeps `running` instead if it has the same URL.
    pub fn start(self, running: Option<&Arc<Self>>, up: IntGaugeVec) -> std::io::Result<Arc<Self>> {
        if let Some(running) = running.filter(|running| running.url == self.url) {
            return Ok(running.clone());
        }
        let redis = Arc::new(self);
        let weak = Arc::downgrade(&redis);
        std::thread::Builder::new().name("rates".into()).spawn(move || keep_square(&weak, &up))?;
        Ok(redis)
    }

    fn square(&self, connection: Option<Connection>) -> RedisResult<Connection> {
        // Taken first: what was spent during an outage is not held against the tenant after it.
        let report = self.buckets.report();
        let mut connection = connection.map_or_else(|| self.connect(), Ok)?;
        if report.is_empty() {
            self.spend(&[], &mut connection)?;
        }
        report.chunks(BATCH).try_for_each(|batch| self.spend(batch, &mut connection))?;
        Ok(connection)
    }

    fn connect(&self) -> RedisResult<Connection> {
        let connection = self.client.get_connection_with_timeout(PATIENCE)?;
        connection.set_read_timeout(Some(PATIENCE))?;
        connection.set_write_timeout(Some(PATIENCE))?;
        Ok(connection)
    }

    fn spend(&self, batch: &[Spending], connection: &mut Connection) -> RedisResult<()> {
        let mut call = self.script.prepare_invoke();
        for Spending { tenant, allowance, tokens } in batch {
            // A report covers an interval, during which the bucket was also being refilled.
            let highest = allowance.burst + allowance.per_second * INTERVAL.as_secs_f64();
            call.key(format!("tenantry:rate:v1:{tenant}"))
                .arg(allowance.per_second)
                .arg(highest)
                .arg(*tokens);
        }
        let (levels, now): (Vec<f64>, _) = (call.invoke(connection)?, Instant::now());
        for (spending, level) in batch.iter().zip(levels) {
            self.buckets.correct(&spending.tenant, level, now);
        }
        Ok(())
    }
}

fn keep_square(redis: &Weak<Redis>, up: &IntGaugeVec) {
    let (mut connection, mut was_up) = (None, None);
    while let Some(squared) = redis.upgrade().map(|redis| redis.square(connection.take())) {
        let is_up = squared.is_ok();
        match &squared {
            _ if was_up == Some(is_up) => {}
            Ok(_) => log::info!("Redis answers, so rates hold across nodes"),
            Err(error) => log::warn!("Redis fails, so this node limits rates alone: {error}"),
        }
        up.with_label_values::<&str>(&[]).set(is_up.into());
        (connection, was_up) = (squared.ok(), Some(is_up));
        std::thread::sleep(if is_up { INTERVAL } else { PATIENCE });
    }
    up.reset();
}
