//! Picks the tenants that get a metric series of their own.

use std::time::{Duration, Instant};

use foldhash::HashMap;
use prometheus::{IntCounter, IntCounterVec};

/// How often the series are given out again.
const ROUND: Duration = Duration::from_secs(10);
const MAX_CHALLENGERS: usize = 4096;

pub(super) struct Busiest {
    family: IntCounterVec,
    other: IntCounter,
    capacity: usize,
    /// With recent requests as the score, which halves each round.
    holders: HashMap<Box<str>, (IntCounter, u64)>,
    challengers: HashMap<Box<str>, u64>,
    turned_away: usize,
    round_started: Instant,
}

impl Busiest {
    pub fn new(family: IntCounterVec, capacity: usize) -> Self {
        Self {
            other: family.with_label_values(&["(other)"]),
            family,
            capacity,
            holders: HashMap::default(),
            challengers: HashMap::default(),
            turned_away: 0,
            round_started: Instant::now(),
        }
    }

    pub fn add(&mut self, id: &str, requests: u64) {
        if self.holders.len() < self.capacity && !self.holders.contains_key(id) {
            self.holders.insert(id.into(), (self.family.with_label_values(&[id]), 0));
        }
        if let Some((series, score)) = self.holders.get_mut(id) {
            series.inc_by(requests);
            *score += requests;
            return;
        }
        self.other.inc_by(requests);
        let has_room = self.challengers.len() < MAX_CHALLENGERS;
        match self.challengers.get_mut(id) {
            Some(score) => *score += requests,
            None if has_room => drop(self.challengers.insert(id.into(), requests)),
            None => self.turn_away(),
        }
    }

    /// Now and then the challengers lose a point each, so that one-off visitors make room.
    fn turn_away(&mut self) {
        self.turned_away += 1;
        if self.turned_away.is_multiple_of(4 * MAX_CHALLENGERS) {
            self.challengers.retain(|_, score| {
                *score -= 1;
                *score > 0
            });
        }
    }

    /// Removes the series of deleted tenants, and once a round gives the quietest ones to busier tenants.
    pub fn review(&mut self, now: Instant, exists: impl Fn(&str) -> bool) {
        let deleted: Vec<_> = self.holders.keys().filter(|id| !exists(id)).cloned().collect();
        for id in &deleted {
            self.evict(id);
        }
        if now.duration_since(self.round_started) < ROUND {
            return;
        }
        self.round_started = now;
        let mut challengers: Vec<_> = self.challengers.drain().filter(|(id, _)| exists(id)).collect();
        challengers.sort_unstable_by_key(|(_, score)| std::cmp::Reverse(*score));
        let mut holders: Vec<_> = self.holders.iter().map(|(id, (_, score))| (*score, id.clone())).collect();
        holders.sort_unstable();
        for ((challenger, score), (to_beat, holder)) in challengers.into_iter().zip(holders) {
            // A holder's score spans about two rounds, so only a clearly busier tenant wins.
            if score > to_beat + 1 && !self.holders.contains_key(&challenger) {
                self.evict(&holder);
                let series = self.family.with_label_values(&[&*challenger]);
                self.holders.insert(challenger, (series, score));
            }
        }
        self.holders.values_mut().for_each(|(_, score)| *score /= 2);
    }

    fn evict(&mut self, id: &str) {
        self.holders.remove(id);
        // It can only be absent, which is the aim.
        let _ = self.family.remove_label_values(&[id]);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_tenant_that_gets_busy_among_many_takes_a_quiet_ones_series() {
        let family = IntCounterVec::new(prometheus::Opts::new("n", "h"), &["tenant"]).unwrap();
        let mut busiest = Busiest::new(family, 2);
        busiest.add("steady", 5000);
        for number in 0..60_000 {
            busiest.add(&format!("t{number}"), 1);
            if number > 10_000 && number % 50 == 0 {
                busiest.add("late", 1);
            }
        }
        busiest.review(Instant::now() + ROUND, |_| true);
        let mut holders: Vec<_> = busiest.holders.keys().map(|id| &**id).collect();
        holders.sort_unstable();
        assert_eq!(holders, ["late", "steady"]);
        assert!(busiest.challengers.capacity() <= 2 * MAX_CHALLENGERS);
    }
}
