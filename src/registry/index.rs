//! Tenants by id and by domain, as of one commit.

use std::{
    hash::{BuildHasher, Hasher},
    sync::Arc,
};

use foldhash::quality::RandomState;

use super::trie::{Entry, Trie};
use crate::tenant::{Domain, Tenant, TenantId, clip};

pub(crate) struct Index {
    by_id: Trie,
    by_domain: Trie,
    /// The central domains that the landlord lists.
    central: Vec<Domain>,
    hasher: RandomState,
    len: usize,
    faulty: usize,
    /// Counts commits; 0 until the tenants have been loaded.
    version: u64,
}

pub(crate) enum Lookup<'a> {
    Found(&'a Tenant),
    /// Two tenants claim the name in different spellings, so it is neither's.
    Contested(&'a Tenant, &'a Tenant),
    Unknown,
}

impl Index {
    pub(super) fn new() -> Self {
        Self {
            by_id: Trie::new(),
            by_domain: Trie::new(),
            central: Vec::new(),
            hasher: RandomState::default(),
            len: 0,
            faulty: 0,
            version: 0,
        }
    }

    /// Matches in any letter case.
    pub fn by_id(&self, id: &str) -> Lookup<'_> {
        let id = id.as_bytes();
        sole(self.by_id.get(self.id_hash(id)).filter(|tenant| tenant.id_bytes().eq_ignore_ascii_case(id)))
    }

    pub fn by_domain(&self, domain: &str) -> Lookup<'_> {
        let domain = domain.as_bytes();
        let owners = self.by_domain.get(self.hash(domain));
        sole(owners.filter(|tenant| tenant.domain_bytes().any(|owned| owned == domain)))
    }

    pub fn central(&self) -> &[Domain] {
        &self.central
    }

    pub fn is_central(&self, host: &str) -> bool {
        self.central.iter().any(|central| central.as_str() == host.strip_prefix("www.").unwrap_or(host))
    }

    /// The tenant stored under exactly this id.
    pub fn get(&self, id: &str) -> Option<&Tenant> {
        self.by_id.get(self.id_hash(id.as_bytes())).find(|tenant| tenant.id_bytes() == id.as_bytes())
    }

    /// In no particular order.
    pub fn iter(&self) -> impl Iterator<Item = &Tenant> {
        self.by_id.iter()
    }

    pub fn len(&self) -> usize {
        self.len
    }

    pub fn faulty(&self) -> usize {
        self.faulty
    }

    pub fn version(&self) -> u64 {
        self.version
    }

    pub fn is_loaded(&self) -> bool {
        self.version > 0
    }

    fn id_hash(&self, id: &[u8]) -> u64 {
        let mut folded = [0; TenantId::MAX_LEN];
        let folded = &mut folded[..id.len().min(TenantId::MAX_LEN)];
        folded.copy_from_slice(&id[..folded.len()]);
        folded.make_ascii_lowercase();
        self.hash(folded)
    }

    fn hash(&self, key: &[u8]) -> u64 {
        let mut hasher = self.hasher.build_hasher();
        hasher.write(key);
        hasher.finish()
    }
}

fn sole<'a>(mut matches: impl Iterator<Item = &'a Tenant>) -> Lookup<'a> {
    let Some(first) = matches.next() else {
        return Lookup::Unknown;
    };
    match matches.find(|other| other.address() != first.address()) {
        Some(other) => Lookup::Contested(first, other),
        None => Lookup::Found(first),
    }
}

/// A batch of changes. Name each id at most once.
pub(crate) struct Update {
    base: Arc<Index>,
    pub central: Vec<Domain>,
    changes: Vec<Change>,
    /// The addresses of the tenants in `base` that the batch has named.
    named: Vec<usize>,
}

/// One tenant before and after; `None` where it did not exist.
pub(crate) struct Change {
    pub before: Option<Tenant>,
    pub after: Option<Tenant>,
}

impl Update {
    pub(super) fn new(base: Arc<Index>) -> Self {
        Self { central: base.central.clone(), base, changes: Vec::new(), named: Vec::new() }
    }

    /// Returns whether this differs from what is stored.
    pub fn put(&mut self, tenant: Tenant) -> bool {
        let before = self.base.get(tenant.id());
        self.named.extend(before.map(Tenant::address));
        let differs = before != Some(&tenant);
        if differs {
            self.changes.push(Change { before: before.cloned(), after: Some(tenant) });
        }
        differs
    }

    pub fn remove(&mut self, id: &str) {
        let before = self.base.get(clip(id)).cloned();
        self.changes.extend(before.map(|before| Change { before: Some(before), after: None }));
    }

    /// Ends a full load: removes every tenant that [`Self::put`] has not named.
    pub fn remove_the_rest(&mut self) {
        if self.named.len() == self.base.len {
            return;
        }
        self.named.sort_unstable();
        let rest = self.base.iter().filter(|tenant| self.named.binary_search(&tenant.address()).is_err());
        self.changes.extend(rest.map(|tenant| Change { before: Some(tenant.clone()), after: None }));
    }

    pub(super) fn apply(self) -> (Arc<Index>, Vec<Change>) {
        let Self { base, central, changes, .. } = self;
        if changes.is_empty() && central == base.central && base.is_loaded() {
            return (base, changes);
        }
        let before = || changes.iter().filter_map(|change| change.before.as_ref());
        let after = || changes.iter().filter_map(|change| change.after.as_ref());
        let is_faulty = |tenant: &&Tenant| tenant.fault().is_some();
        let id = |tenant: &Tenant| (base.id_hash(tenant.id_bytes()), tenant.clone());
        let domains = |tenants: &mut dyn Iterator<Item = &Tenant>| -> Vec<Entry> {
            let mut entries = Vec::with_capacity(changes.len());
            for tenant in tenants {
                entries.extend(tenant.domain_bytes().map(|domain| (base.hash(domain), tenant.clone())));
            }
            entries
        };
        let index = Index {
            by_id: base.by_id.edited(before().map(id).collect(), after().map(id).collect()),
            by_domain: base.by_domain.edited(domains(&mut before()), domains(&mut after())),
            central,
            hasher: base.hasher.clone(),
            len: (base.len + after().count()).saturating_sub(before().count()),
            faulty: (base.faulty + after().filter(is_faulty).count())
                .saturating_sub(before().filter(is_faulty).count()),
            version: base.version + 1,
        };
        (Arc::new(index), changes)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use proptest::{collection, option, prelude::*};

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn the_index_agrees_with_a_plain_map(batches in collection::vec(
            (any::<bool>(), collection::hash_map("[a-f]", option::of(collection::vec("[w-z]\\.test", 0..3)), 0..5)), 1..6,
        )) {
            let mut index = Arc::new(Index::new());
            let mut model: HashMap<String, Vec<String>> = HashMap::new();
            for (full, batch) in batches {
                let mut update = Update::new(index);
                model.retain(|id, _| !full && !batch.contains_key(id));
                for (id, domains) in batch {
                    if let Some(domains) = domains {
                        let names: Vec<_> = domains.iter().map(String::as_str).collect();
                        update.put(Tenant::sample(&id, &names, serde_json::Value::Null));
                        model.insert(id, domains);
                    } else if !full {
                        update.remove(&id);
                    }
                }
                if full {
                    update.remove_the_rest();
                }
                index = update.apply().0;
                prop_assert_eq!((index.len(), index.iter().count()), (model.len(), model.len()));
                for id in model.keys() {
                    prop_assert!(matches!(index.by_id(&id.to_uppercase()), Lookup::Found(found) if found.id() == id));
                }
                for domain in ["w.test", "x.test", "y.test", "z.test"] {
                    let owners: Vec<_> = model.iter().filter(|(_, owned)| owned.iter().any(|d| d == domain)).collect();
                    match index.by_domain(domain) {
                        Lookup::Unknown => prop_assert!(owners.is_empty()),
                        Lookup::Found(found) => prop_assert!(owners.len() == 1 && owners[0].0 == found.id()),
                        Lookup::Contested(..) => prop_assert!(owners.len() > 1),
                    }
                }
            }
        }
    }
}
