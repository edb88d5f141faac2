//! A persistent multimap from hash to tenant. A new version shares all that it did not change.

use std::sync::Arc;

use crate::tenant::Tenant;

pub(super) type Entry = (u64, Tenant);
type Bucket = Arc<[Entry]>;

const FAN_OUT: usize = 256;

/// Two fixed levels, picked by the hash's top bytes, over buckets without spare room. At a million
/// entries a bucket holds about 15, so a change copies about 530 pointers.
#[derive(Clone)]
pub(super) struct Trie([Arc<[Bucket; FAN_OUT]>; FAN_OUT]);

impl Trie {
    pub fn new() -> Self {
        let bucket = Bucket::from([]);
        let branch = Arc::new(std::array::from_fn(|_| bucket.clone()));
        Self(std::array::from_fn(|_| Arc::clone(&branch)))
    }

    pub fn get(&self, hash: u64) -> impl Iterator<Item = &Tenant> {
        let (branch, bucket) = slot(hash);
        self.0[branch][bucket].iter().filter(move |entry| entry.0 == hash).map(|entry| &entry.1)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Tenant> {
        self.0.iter().flat_map(|branch| branch.iter()).flat_map(|bucket| bucket.iter()).map(|entry| &entry.1)
    }

    /// Rebuilds each bucket that is touched once for removals and once for additions.
    pub fn edited(&self, mut removed: Vec<Entry>, mut added: Vec<Entry>) -> Self {
        let mut next = self.clone();
        let together = |a: &Entry, b: &Entry| slot(a.0) == slot(b.0);
        removed.sort_unstable_by_key(|entry| entry.0);
        for group in removed.chunk_by(together) {
            let bucket = next.bucket(group[0].0);
            let goes = |entry: &Entry| group.iter().any(|gone| gone.1.address() == entry.1.address());
            *bucket = bucket.iter().filter(|entry| !goes(entry)).cloned().collect();
        }
        added.sort_unstable_by_key(|entry| entry.0);
        let mut added = added.into_iter();
        while let Some(first) = added.as_slice().first() {
            let length = added.as_slice().iter().take_while(|entry| together(first, entry)).count();
            let bucket = next.bucket(first.0);
            *bucket = bucket.iter().cloned().chain(added.by_ref().take(length)).collect();
        }
        next
    }

    fn bucket(&mut self, hash: u64) -> &mut Bucket {
        let (branch, bucket) = slot(hash);
        &mut Arc::make_mut(&mut self.0[branch])[bucket]
    }
}

fn slot(hash: u64) -> (usize, usize) {
    let [branch, bucket, ..] = hash.to_be_bytes();
    (branch.into(), bucket.into())
}
