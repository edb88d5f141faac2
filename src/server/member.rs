//! A node's part in holds: it registers in the landlord, shuts and opens gates, and acknowledges.

use std::{
    collections::HashMap,
    net::SocketAddr,
    sync::Arc,
    thread::JoinHandle,
    time::{Duration, Instant},
};

use anyhow::Context;
use prometheus::IntGauge;
use tokio::{
    sync::{Notify, oneshot},
    time::{sleep, timeout},
};
use tokio_postgres::Client;
use tokio_util::sync::{CancellationToken, DropGuard};

use super::{Node, identity};
use crate::{
    fleet::relocate,
    landlord::{
        self,
        holds::{self, Hold},
        listen::listen,
        nodes::{self, Identity},
        postgres::{Target, advise, sql_state},
    },
};

const HEARTBEAT: Duration = Duration::from_secs(2);
/// How often a node with a gate shut asks the landlord, whatever `poll_interval` is.
const POLL_WHILE_HOLDING: Duration = Duration::from_millis(250);
/// How often a held tenant's requests in flight are counted.
const RECOUNT: Duration = Duration::from_millis(10);
const PATIENCE: Duration = Duration::from_secs(5);
const SIGN_OFF: Duration = Duration::from_secs(2);

/// Dropping it signs the node off, so it must outlive the last request.
pub(super) struct Membership {
    stop: Option<DropGuard>,
    thread: Option<JoinHandle<()>>,
}

struct Member {
    node: Arc<Node>,
    identity: Identity,
    target: Target,
    poll_interval: Duration,
    client: Option<Client>,
    held: HashMap<String, Held>,
    /// When the last heartbeat was sent, and the holds that it acknowledged.
    beat: Option<(Instant, Vec<i64>)>,
    /// Whether the last heartbeat was taken. `None` before the first.
    is_registered: Option<bool>,
    has_registered: bool,
    registered: IntGauge,
}

struct Held {
    id: i64,
    /// No request is in flight any more.
    is_quiet: bool,
}

impl Membership {
    /// Returns after the first attempt to register. `None` where the tenants are in the config file.
    pub async fn start(node: &Arc<Node>, address: SocketAddr) -> anyhow::Result<Option<Self>> {
        let config = &node.first_config;
        let (Some(landlord), Some(target)) = (&config.landlord, landlord::target(config)?) else {
            return Ok(None);
        };
        let listen_target = match &landlord.listen_url {
            Some(url) => Target::at_key(config, "landlord.listen_url", url.expose())?,
            None => target.clone(),
        };
        let registered = IntGauge::new("node_registered", "Whether the landlord took the last heartbeat.");
        let mut member = Member {
            node: node.clone(),
            identity: identity::of_this_process(address),
            target,
            poll_interval: landlord.poll_interval.0.min(HEARTBEAT),
            client: None,
            held: HashMap::new(),
            beat: None,
            is_registered: None,
            has_registered: false,
            registered: node.metrics.add(registered)?,
        };
        let (stop, (ready, first_round)) = (CancellationToken::new(), oneshot::channel());
        let guard = stop.clone().drop_guard();
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let thread = std::thread::Builder::new().name("holds".into()).spawn(move || {
            runtime.block_on(async {
                let woken = Notify::new();
                tokio::select! {
                    () = member.follow(&woken, ready) => {}
                    () = listen(&listen_target, holds::CHANNEL, &woken) => {}
                    () = stop.cancelled() => {}
                }
                member.sign_off().await;
            });
            // A DNS look-up may never return.
            runtime.shutdown_background();
        })?;
        let membership = Self { stop: Some(guard), thread: Some(thread) };
        // The sender is dropped, never used.
        let _ = first_round.await;
        Ok(Some(membership))
    }
}

impl Drop for Membership {
    fn drop(&mut self) {
        drop(self.stop.take());
        self.thread.take().map(JoinHandle::join);
    }
}

impl Member {
    async fn follow(&mut self, woken: &Notify, ready: oneshot::Sender<()>) {
        let mut ready = Some(ready);
        loop {
            let was_landlord_up = self.node.registry.catch_up.is_up();
            if !was_landlord_up {
                drop(ready.take());
            }
            let round = timeout(PATIENCE, self.exchange()).await.context("the landlord did not answer");
            match round.flatten() {
                Ok(Some(holds)) => self.apply(holds).await,
                // Gates that are shut stay shut: the tenant may have moved.
                Ok(None) => self.node.holds.open_to_the_rest(),
                Err(error) => {
                    (self.client, self.beat) = (None, None);
                    self.note_registered(Err(error));
                    if was_landlord_up && self.node.registry.catch_up.is_up() {
                        self.node.holds.open_to_the_rest();
                    }
                }
            }
            drop(ready.take());
            let pause = if self.held.is_empty() { self.poll_interval } else { POLL_WHILE_HOLDING };
            tokio::select! {
                () = woken.notified() => {}
                () = sleep(pause) => {}
                () = self.until_there_is_news() => {}
            }
        }
    }

    /// Sends a heartbeat if one is due, and reads the holds. `None` where the landlord has none to read.
    async fn exchange(&mut self) -> anyhow::Result<Option<Vec<Hold>>> {
        let client = match self.client.take().filter(|client| !client.is_closed()) {
            Some(client) => client,
            None => self.target.connect().await?,
        };
        // Registering comes first, and a mover holds before it lists the nodes: one sees the other.
        let holding = self.holding();
        if self.beat.as_ref().is_none_or(|(sent, told)| sent.elapsed() >= HEARTBEAT || *told != holding) {
            let taken = nodes::heartbeat(&client, &self.identity, &holding).await;
            if taken.is_err() {
                nodes::signal_unregistered(&client, &self.identity).await?;
            } else if self.is_registered != Some(true) {
                identity::sign_off_dead_neighbours(&client, &self.identity).await?;
            }
            self.beat = Some((Instant::now(), holding));
            self.note_registered(taken);
        }
        let holds = match holds::current(&client).await {
            Err(error) if sql_state(&error).is_none() => return Err(error),
            holds => holds.ok(),
        };
        self.client = Some(client);
        Ok(holds)
    }

    async fn apply(&mut self, mut holds: Vec<Hold>) {
        if holds.iter().any(|hold| hold.has_run_out) {
            // The next heartbeat deletes it, unless its mover is switching at this moment.
            self.beat = None;
            // No mover relies on a node that never registered, so that one may go by the clock.
            holds.retain(|hold| !hold.has_run_out || self.has_registered);
        }
        for Hold { id, tenant, .. } in &holds {
            if let Some(held) = self.held.get_mut(tenant) {
                held.id = *id;
            } else {
                log::info!("holding tenant {tenant}");
                self.node.holds.shut(tenant);
                self.held.insert(tenant.clone(), Held { id: *id, is_quiet: false });
            }
        }
        if self.node.holds.is_starting() {
            // A move may have ended, unseen, since the tenants were loaded.
            self.node.registry.catch_up.join().await;
            self.node.holds.open_to_the_rest();
        }

        let has_ended = |tenant: &String| holds.iter().all(|hold| hold.tenant != *tenant);
        // A read that starts now sees the commit that ended the hold, and so the switched row.
        if self.held.keys().any(has_ended) && self.node.registry.catch_up.join().await {
            for (tenant, _) in self.held.extract_if(|tenant, _| has_ended(tenant)) {
                log::info!("releasing tenant {tenant}");
                self.node.holds.open(&tenant);
                self.node.proxies.iter().for_each(|proxy| proxy.flights.reprieve(&tenant));
                tokio::spawn(finish_fence(self.node.clone(), self.target.clone(), tenant));
            }
        }
    }

    /// Winds down the held tenants' requests, and returns when the landlord should be told.
    async fn until_there_is_news(&mut self) {
        loop {
            let grace = self.node.pipeline().hold.grace.0;
            for (tenant, held) in self.held.iter_mut().filter(|(_, held)| !held.is_quiet) {
                let flights = self.node.proxies.iter().map(|proxy| proxy.flights.wind_down(tenant, grace));
                held.is_quiet = flights.sum::<usize>() == 0;
            }
            if self.beat.as_ref().is_some_and(|(_, told)| *told != self.holding()) {
                return;
            }
            if self.held.values().all(|held| held.is_quiet) {
                return std::future::pending().await;
            }
            sleep(RECOUNT).await;
        }
    }

    fn holding(&self) -> Vec<i64> {
        let mut ids: Vec<_> = self.held.values().filter(|held| held.is_quiet).map(|held| held.id).collect();
        ids.sort_unstable();
        ids
    }

    fn note_registered(&mut self, result: anyhow::Result<()>) {
        let is_registered = result.is_ok();
        self.registered.set(is_registered.into());
        self.has_registered |= is_registered;
        if self.is_registered.replace(is_registered) != Some(is_registered) {
            match result.map_err(advise) {
                Ok(()) => log::info!("registered as node {}", self.identity.name),
                Err(error) => log::warn!("this node cannot acknowledge a hold or a move: {error:#}"),
            }
        }
    }

    async fn sign_off(&self) {
        let signed_off = async { nodes::sign_off(&self.target.connect().await?, &self.identity.id).await };
        if self.has_registered && !matches!(timeout(SIGN_OFF, signed_off).await, Ok(Ok(()))) {
            log::warn!("cannot sign off: the next hold or move needs --ignore-node {}", self.identity.name);
        }
    }
}

/// Stands in for a mover that died between its switch and making the fence permanent.
async fn finish_fence(node: Arc<Node>, landlord: Target, tenant: String) {
    sleep(POLL_WHILE_HOLDING).await;
    let (pipeline, folder) = (node.pipeline(), node.config().path(""));
    let tenant = node.registry.index().get(&tenant).cloned();
    let Some((database, tenant)) = pipeline.routing.bootstrappers.database().zip(tenant) else { return };
    let finished =
        async { relocate::finish_fences(&landlord.connect().await?, database, &tenant, &folder).await };
    if let Err(error) = timeout(6 * PATIENCE, finished).await.context("no answer").flatten() {
        log::warn!("cannot make sure that tenant {}'s old database is fenced: {error:#}", tenant.id());
    }
}
