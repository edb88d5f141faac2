//! A pool's fair queue as all workers share it, and the permits that it gives out.

use std::{
    future::poll_fn,
    sync::Arc,
    task::{Poll, Waker},
    time::{Duration, Instant},
};

use foldhash::HashMap;
use parking_lot::Mutex;
use prometheus::{Histogram, IntGauge};

use super::{
    fair_queue::{Denial, FairQueue, Room},
    share::Terms,
};
use crate::tenant::Tenant;

/// How long a body, in either direction, may keep its request's slot.
const GRACE: Duration = Duration::from_secs(1);

pub(super) struct Gate {
    state: Mutex<State>,
    meters: Meters,
}

pub(super) struct Meters {
    pub seated: IntGauge,
    pub waiting: IntGauge,
    pub waits: Histogram,
}

#[derive(Default)]
struct State {
    queue: FairQueue,
    /// By ticket.
    transfers: HashMap<usize, Transfer>,
}

struct Transfer {
    since: Instant,
    is_complete: Box<dyn Fn() -> bool + Send>,
}

/// A request's place in line, and then its slot. Dropping it frees either.
pub(crate) struct Permit {
    gate: Arc<Gate>,
    ticket: usize,
    tenant: Option<Tenant>,
}

impl Gate {
    pub fn new(meters: Meters) -> Self {
        Self { state: Mutex::default(), meters }
    }

    /// Requests without a tenant share one line.
    pub fn enter(self: &Arc<Self>, tenant: Option<&Tenant>, terms: Terms, room: Room) -> Permit {
        let id = tenant.map_or("", Tenant::id);
        let ticket = self.with(|state, now| state.queue.arrive(id, terms, room, now));
        Permit { gate: self.clone(), ticket, tenant: tenant.cloned() }
    }

    /// Frees the slots of requests whose bodies are slow. The requests go on.
    pub fn pass_over_slow_transfers(&self) {
        self.with(|State { queue, transfers }, now| {
            for (ticket, transfer) in transfers.extract_if(|_, transfer| now - transfer.since >= GRACE) {
                if !(transfer.is_complete)() {
                    queue.end(ticket, now);
                }
            }
        });
    }

    pub fn forget(&self, rest: Duration) {
        self.with(|state, now| state.queue.forget(rest, now));
    }

    fn with<T>(&self, work: impl FnOnce(&mut State, Instant) -> T) -> T {
        let mut state = self.state.lock();
        // Read under the lock, so that the queue never sees time go backwards.
        let result = work(&mut state, Instant::now());
        self.meters.seated.set(i64::try_from(state.queue.seated).unwrap_or(i64::MAX));
        self.meters.waiting.set(i64::try_from(state.queue.waiting).unwrap_or(i64::MAX));
        let woken = std::mem::take(&mut state.queue.woken);
        drop(state);
        woken.into_iter().for_each(Waker::wake);
        result
    }
}

impl Permit {
    /// `Pending` while it waits in line.
    pub fn verdict(&self) -> Poll<Result<(), Denial>> {
        self.gate.state.lock().queue.poll(self.ticket, None)
    }

    pub async fn wait(&self, limit: Duration) -> Result<(), Denial> {
        let _timer = self.gate.meters.waits.start_timer();
        let verdict =
            || poll_fn(|context| self.gate.state.lock().queue.poll(self.ticket, Some(context.waker())));
        if let Ok(verdict) = tokio::time::timeout(limit, verdict()).await {
            return verdict;
        }
        self.gate.with(|state, now| state.queue.deny(self.ticket, now));
        verdict().await
    }

    /// Notes that a body has begun to travel. Unless it is complete in time, the slot is freed.
    pub fn transfer(&self, is_complete: impl Fn() -> bool + Send + 'static) {
        let transfer = Transfer { since: Instant::now(), is_complete: Box::new(is_complete) };
        self.gate.state.lock().transfers.insert(self.ticket, transfer);
    }

    pub(super) fn fits(&self, gate: &Arc<Gate>, tenant: Option<&Tenant>) -> bool {
        Arc::ptr_eq(&self.gate, gate)
            && self.tenant.as_ref().map(Tenant::id_bytes) == tenant.map(Tenant::id_bytes)
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        self.gate.with(|state, now| {
            state.transfers.remove(&self.ticket);
            state.queue.leave(self.ticket, now);
        });
    }
}
