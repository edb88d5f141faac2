//! Who gets a pool's next free slot: the waiting tenant that has held slots for the least time,
//! over its weight. It reads no clock and takes no lock.

use std::{
    collections::BTreeSet,
    task::{Poll, Waker},
    time::{Duration, Instant},
};

use foldhash::HashMap;
use slab::Slab;

use super::share::{Rank, Share, Terms};

/// One slot in this many is kept from any single tenant, so that another need not wait for it.
const SPARE: usize = 16;
/// How far a tenant may fall behind the others while a limit keeps it from taking slots.
const MAX_CREDIT: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) struct Room {
    pub slots: usize,
    pub max_queued: usize,
}

/// Why a request gets no slot.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Denial {
    PoolBusy,
    PlanReached,
}

#[derive(Default)]
pub(super) struct FairQueue {
    pub seated: usize,
    pub waiting: usize,
    /// For the caller to wake, once it has let go of its lock.
    pub woken: Vec<Waker>,
    room: Room,
    tickets: Slab<Ticket>,
    serial: u64,
    shares: Slab<Share>,
    by_tenant: HashMap<Box<str>, usize>,
    /// The shares that wait and may take a slot.
    ready: BTreeSet<Rank>,
    /// The shares that wait, by their backlog.
    backlogs: BTreeSet<(u64, usize)>,
    active_weight: u64,
    /// Runs only while somebody waits: the use of slots that nobody else wanted is free.
    clock: Duration,
    last_event: Option<Instant>,
    /// What a tenant that starts to wait counts as having used, so that rest earns it no credit.
    floor: Duration,
}

enum Ticket {
    Waiting { share: usize, waker: Option<Waker> },
    Seated { share: usize, since: Instant },
    Denied(Denial),
    Ended,
}

impl FairQueue {
    /// Returns a ticket, which must be given back with [`Self::leave`].
    pub fn arrive(&mut self, tenant: &str, terms: Terms, room: Room, now: Instant) -> usize {
        self.advance(now);
        self.resize(room);
        self.front();
        let key = self.by_tenant.get(tenant).copied().unwrap_or_else(|| {
            let key = self.shares.insert(Share::new(terms, now));
            self.by_tenant.insert(tenant.into(), key);
            key
        });
        let ticket = self.tickets.insert(Ticket::Waiting { share: key, waker: None });
        self.serial += 1;
        let serial = self.serial;
        self.change(key, |share| {
            share.terms = terms;
            share.waiting.push_back((serial, ticket));
        });
        self.fill(now);
        while let Some(&(_, heaviest)) = self.backlogs.last().filter(|_| self.waiting > room.max_queued) {
            let Some(&(_, newest)) = self.shares[heaviest].waiting.back() else { break };
            self.deny(newest, now);
        }
        ticket
    }

    pub fn poll(&mut self, ticket: usize, waker: Option<&Waker>) -> Poll<Result<(), Denial>> {
        match &mut self.tickets[ticket] {
            Ticket::Waiting { waker: kept, .. } => {
                *kept = waker.cloned();
                Poll::Pending
            }
            Ticket::Denied(denial) => Poll::Ready(Err(*denial)),
            Ticket::Seated { .. } | Ticket::Ended => Poll::Ready(Ok(())),
        }
    }

    /// Turns a ticket away if it still waits.
    pub fn deny(&mut self, ticket: usize, now: Instant) {
        let Ticket::Waiting { share, waker } = &mut self.tickets[ticket] else { return };
        self.woken.extend(waker.take());
        let denial =
            if self.shares[*share].is_at_its_limit() { Denial::PlanReached } else { Denial::PoolBusy };
        self.end(ticket, now);
        self.tickets[ticket] = Ticket::Denied(denial);
    }

    /// Frees the ticket's slot or its place in line, if it has one.
    pub fn end(&mut self, ticket: usize, now: Instant) {
        self.advance(now);
        match std::mem::replace(&mut self.tickets[ticket], Ticket::Ended) {
            Ticket::Waiting { share, .. } => self.change(share, |share| {
                // Tickets leave from the two ends, but for those whose client has gone.
                if share.waiting.pop_back_if(|(_, newest)| *newest == ticket).is_none() {
                    let place = share.waiting.iter().position(|(_, key)| *key == ticket);
                    place.and_then(|place| share.waiting.remove(place));
                }
            }),
            Ticket::Seated { share, since } => {
                self.change(share, |share| {
                    share.seated -= 1;
                    share.last_active = now;
                    share.learn(now - since);
                });
                self.fill(now);
            }
            Ticket::Denied(_) | Ticket::Ended => {}
        }
    }

    pub fn leave(&mut self, ticket: usize, now: Instant) {
        self.end(ticket, now);
        self.tickets.remove(ticket);
    }

    /// Forgets the tenants that have had no request for `rest`.
    pub fn forget(&mut self, rest: Duration, now: Instant) {
        self.by_tenant.retain(|_, key| {
            let share = &self.shares[*key];
            let is_active = share.active_weight() > 0 || now - share.last_active < rest;
            if !is_active {
                self.shares.remove(*key);
            }
            is_active
        });
        self.by_tenant.shrink_to(self.by_tenant.len() * 2);
        self.shares.shrink_to_fit();
    }

    fn advance(&mut self, now: Instant) {
        let elapsed = self.last_event.replace(now).map_or(Duration::ZERO, |last| now - last);
        if self.waiting > 0 {
            self.clock += elapsed;
            // At the pace of an even share, or a stream of new tenants would pass all others forever.
            let narrow = |count: u64| u32::try_from(count).unwrap_or(u32::MAX);
            self.floor += elapsed * narrow(self.seated as u64) / narrow(self.active_weight);
        }
    }

    fn resize(&mut self, room: Room) {
        if std::mem::replace(&mut self.room, room) != room {
            for (_, key) in self.backlogs.clone() {
                self.change(key, |_| {});
            }
        }
    }

    fn fill(&mut self, now: Instant) {
        while self.seated < self.room.slots
            && let Some(key) = self.front()
        {
            let next = self.change(key, |share| {
                share.seated += 1;
                share.waiting.pop_front()
            });
            let seat = Ticket::Seated { share: key, since: now };
            if let Some(Ticket::Waiting { waker, .. }) =
                next.map(|(_, ticket)| std::mem::replace(&mut self.tickets[ticket], seat))
            {
                self.woken.extend(waker);
            }
        }
    }

    /// The share whose turn it is. Ranks only grow with time, so the first that is fresh is the least.
    fn front(&mut self) -> Option<usize> {
        loop {
            let &(.., key) = self.ready.first()?;
            let share = &self.shares[key];
            if share.as_of == self.clock {
                self.floor = self.floor.max(share.used);
                return Some(key);
            }
            self.change(key, |_| {});
        }
    }

    /// The one way to change a share: it keeps the totals and both orders true.
    fn change<T>(&mut self, key: usize, edit: impl FnOnce(&mut Share) -> T) -> T {
        let share = &mut self.shares[key];
        share.charge_until(self.clock);
        match share.rank {
            Some(rank) => _ = self.ready.remove(&rank),
            None if share.waiting.is_empty() => share.used = share.used.max(self.floor),
            None => share.used = share.used.max(self.floor.saturating_sub(MAX_CREDIT)),
        }
        self.backlogs.remove(&(share.backlog(), key));
        self.seated -= share.seated as usize;
        self.waiting -= share.waiting.len();
        self.active_weight -= share.active_weight();

        let result = edit(share);

        self.seated += share.seated as usize;
        self.waiting += share.waiting.len();
        self.active_weight += share.active_weight();
        let kept = self.room.slots / SPARE;
        let leaves_spare = kept == 0 || (share.seated as usize) < self.room.slots - kept;
        let may_sit = leaves_spare && !share.is_at_its_limit();
        share.rank =
            share.waiting.front().filter(|_| may_sit).map(|(serial, _)| (share.expected(), *serial, key));
        self.ready.extend(share.rank);
        self.backlogs.extend((!share.waiting.is_empty()).then(|| (share.backlog(), key)));
        result
    }
}

#[cfg(test)]
mod tests;
