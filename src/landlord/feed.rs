//! The task that keeps the registry current: woken by notifications, by misses and by the clock.

use std::{sync::Arc, time::Duration};

use prometheus::IntCounterVec;
use tokio::{
    sync::{Notify, oneshot},
    time::{Instant, sleep, sleep_until, timeout},
};

use super::{
    listen::listen,
    postgres::{Target, sql_state},
    read::Reader,
};
use crate::{
    config::{Config, ConfigError},
    registry::{Change, Registry},
};

/// Misses start a read at most this often, whatever their number.
const MISS_SPACING: Duration = Duration::from_millis(20);
const RETRY: Duration = Duration::from_millis(500);
const PRUNE_INTERVAL: Duration = Duration::from_mins(10);

pub(crate) struct Feed {
    target: Target,
    listen_target: Target,
    poll_interval: Duration,
}

/// Where the feed's results go.
struct Outlet<F> {
    registry: Arc<Registry>,
    reads: IntCounterVec,
    on_changes: F,
    first_read: Option<oneshot::Sender<anyhow::Result<()>>>,
}

impl Feed {
    /// Checks `[landlord]` without connecting. `None` where the tenants are in the config file.
    pub fn compile(config: &Config) -> Result<Option<Self>, ConfigError> {
        let (Some(landlord), Some(target)) = (&config.landlord, super::target(config)?) else {
            return Ok(None);
        };
        let listen_target = match &landlord.listen_url {
            Some(url) => Target::at_key(config, "landlord.listen_url", url.expose())?,
            None => target.clone(),
        };
        Ok(Some(Self { target, listen_target, poll_interval: landlord.poll_interval.0 }))
    }

    /// Follows the landlord on a thread of its own, and returns after the first attempt to read it.
    /// An outage is no error, since it may pass; a wrong login or a missing schema is.
    pub async fn start(
        self,
        registry: Arc<Registry>,
        reads: IntCounterVec,
        on_changes: impl Fn(&[Change]) + Send + 'static,
    ) -> anyhow::Result<()> {
        registry.catch_up.follow();
        let (sender, first_read) = oneshot::channel();
        let outlet = Outlet { registry, reads, on_changes, first_read: Some(sender) };
        let reader = Reader::new(&self.target)?;
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        std::thread::Builder::new().name("landlord".into()).spawn(move || {
            let notified = Notify::new();
            let (follow, listen) =
                (self.follow(reader, &notified, outlet), listen(&self.listen_target, "tenantry", &notified));
            runtime.block_on(async { tokio::join!(follow, listen, self.prune()) });
        })?;
        first_read.await?
    }

    async fn follow(&self, mut reader: Reader, notified: &Notify, mut outlet: Outlet<impl Fn(&[Change])>) {
        let registry = outlet.registry.clone();
        let mut failure = None;
        loop {
            let (started, was_loaded) = (Instant::now(), registry.index().is_loaded());
            registry.catch_up.start_round();
            let result = reader.read(&registry).await;
            registry.catch_up.end_round(result.is_ok());
            let read = match result {
                Ok(read) => read,
                Err(error) => {
                    outlet.failed(error, &mut failure);
                    sleep(RETRY).await;
                    continue;
                }
            };
            outlet.reads.with_label_values(&[if read.was_full { "full" } else { "changes" }]).inc();
            if was_loaded {
                (outlet.on_changes)(&read.changes);
            }
            drop(read);
            if failure.take().is_some() || !was_loaded {
                log::info!("in step with the landlord: {} tenants", registry.index().len());
            }
            outlet.first_read.take().map(|first| first.send(Ok(())));

            let missed = async {
                registry.catch_up.wanted().await;
                sleep_until(started + MISS_SPACING).await;
            };
            tokio::select! {
                () = notified.notified() => {}
                () = missed => {}
                () = sleep(self.poll_interval) => {}
            }
        }
    }

    async fn prune(&self) {
        loop {
            let prune = async {
                anyhow::Ok(self.target.connect().await?.batch_execute("SELECT tenantry.prune()").await?)
            };
            // A standby cannot prune, and any other node may; an outage is the reader's to report.
            let _ = timeout(PRUNE_INTERVAL, prune).await;
            sleep(PRUNE_INTERVAL).await;
        }
    }
}

impl<F> Outlet<F> {
    /// `failure` is the last message, so that a long outage is logged once.
    fn failed(&mut self, error: anyhow::Error, failure: &mut Option<String>) {
        self.reads.with_label_values(&["failed"]).inc();
        let message = format!("{error:#}");
        // Classes 28, 3D, 3F and 42: the login, the database, the schema, the rights.
        let is_final =
            sql_state(&error).is_some_and(|state| matches!(&state.code()[..2], "28" | "3D" | "3F" | "42"));
        if !(is_final && self.first_read.is_some()) && failure.as_ref() != Some(&message) {
            log::warn!("the landlord is unavailable; known tenants are still served: {message}");
        }
        *failure = Some(message);
        self.first_read.take().map(|first| first.send(if is_final { Err(error) } else { Ok(()) }));
    }
}
