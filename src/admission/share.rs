//! One tenant's standing in a fair queue.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

/// What a tenant's requests are taken to cost until some have ended.
const FIRST_GUESS: Duration = Duration::from_millis(10);
/// One very slow request must not put its tenant last for long after it.
const LARGEST_GUESS: Duration = Duration::from_secs(1);

/// What a tenant's plan grants it.
#[derive(Clone, Copy, Debug)]
pub(super) struct Terms {
    pub weight: u32,
    pub max_in_flight: usize,
}

pub(super) struct Share {
    pub terms: Terms,
    pub seated: u32,
    /// Tickets' serial numbers and keys, the oldest first.
    pub waiting: VecDeque<(u64, usize)>,
    /// The time for which the tenant has held slots, over its weight.
    pub used: Duration,
    /// The queue's clock when `used` was last brought up to date.
    pub as_of: Duration,
    pub last_active: Instant,
    /// Where the share is filed among those that can take a slot.
    pub rank: Option<Rank>,
    typical: Duration,
}

/// The least goes first: the time used and expected, the oldest ticket's serial, the share's key.
pub(super) type Rank = (Duration, u64, usize);

impl Share {
    pub fn new(terms: Terms, now: Instant) -> Self {
        Self {
            terms,
            seated: 0,
            waiting: VecDeque::new(),
            used: Duration::ZERO,
            as_of: Duration::ZERO,
            last_active: now,
            rank: None,
            typical: FIRST_GUESS,
        }
    }

    pub fn charge_until(&mut self, clock: Duration) {
        self.used += clock.saturating_sub(self.as_of) * self.seated / self.terms.weight;
        self.as_of = clock;
    }

    pub fn learn(&mut self, took: Duration) {
        self.typical = (self.typical * 3 + took.min(LARGEST_GUESS)) / 4;
    }

    /// Counts what the requests under way are likely to cost too. Otherwise the tenant that is a
    /// little behind would get every slot that frees before its time caught up.
    pub fn expected(&self) -> Duration {
        self.used + self.typical * self.seated / self.terms.weight
    }

    /// The length of its line, over its weight.
    pub fn backlog(&self) -> u64 {
        ((self.waiting.len() as u64) << 16) / u64::from(self.terms.weight)
    }

    /// Its weight, or none while it has no request.
    pub fn active_weight(&self) -> u64 {
        if self.seated == 0 && self.waiting.is_empty() { 0 } else { self.terms.weight.into() }
    }

    pub fn is_at_its_limit(&self) -> bool {
        self.seated as usize >= self.terms.max_in_flight
    }
}
