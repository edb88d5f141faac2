//! A batch of changes, and the next index that it makes.

use std::sync::Arc;

use foldhash::HashMap;

use super::{
    index::{Index, Place},
    signposts::Work,
    stage::Stage,
    trie::Key,
};
use crate::tenant::{Domain, Extras, Packed, Page, Tenant, clip};

/// Name each id at most once.
pub(crate) struct Update {
    base: Arc<Index>,
    pub central: Vec<Domain>,
    named: Marks,
    edits: Box<Edits>,
}

/// One tenant before and after; `None` where it did not exist. The first load has none.
pub(crate) struct Change {
    pub before: Option<Tenant>,
    pub after: Option<Tenant>,
}

struct Edits {
    /// A tenant's bytes with the number of its change, or no bytes with the position to remove.
    pages: Stage,
    ids: Stage,
    further_domains: Stage,
    /// By the number of the change.
    extras: HashMap<usize, triomphe::Arc<Extras>>,
    /// Each lacks its `after` until the pages are built.
    changes: Vec<Change>,
    count: usize,
    len: usize,
    faulty: usize,
}

impl Update {
    pub(super) fn new(base: Arc<Index>) -> Self {
        let edits = Box::new(Edits {
            pages: Stage::new(),
            ids: Stage::new(),
            further_domains: Stage::new(),
            extras: HashMap::default(),
            changes: Vec::new(),
            count: 0,
            len: base.len,
            faulty: base.faulty,
        });
        Self { central: base.central.clone(), base, named: Marks::default(), edits }
    }

    /// Returns whether this differs from what is stored.
    pub fn put(&mut self, tenant: Packed<'_>) -> bool {
        let (base, id) = (&*self.base, tenant.id());
        let home = base.home(tenant);
        // Most tenants are still at the same home, which is the shorter way to them.
        let before = base.place_at(home, id).or_else(|| base.place_of(id));
        if let Some(before) = before {
            self.named.insert(before);
            if before.packed() == tenant {
                return false;
            }
        }
        self.edits.change(base, before, Some((home, tenant)));
        true
    }

    pub fn remove(&mut self, id: &str) {
        if let Some(before) = self.base.place_of(clip(id).as_bytes()) {
            self.named.insert(before);
            self.edits.change(&self.base, Some(before), None);
        }
    }

    /// Ends a full load: removes every tenant that the batch has not named.
    pub fn remove_the_rest(&mut self) {
        if self.named.len() == self.base.len {
            return;
        }
        for place in self.base.places().filter(|place| !self.named.contains(*place)) {
            self.edits.change(&self.base, Some(place), None);
        }
    }

    pub(super) fn apply(self) -> (Arc<Index>, Vec<Change>) {
        let Self { base, central, edits, .. } = self;
        let Edits { pages: stage, ids, further_domains, extras, mut changes, count, len, faulty } = *edits;
        if count == 0 && central == base.central && base.is_loaded() {
            return (base, changes);
        }
        let mut pages = base.pages.clone();
        stage.drain(|slot, edits| {
            let old = base.pages.get(slot);
            let mut tenants = Vec::with_capacity(old.map_or(0, Page::len) + edits.len());
            if let Some(old) = old {
                let mut stays = vec![true; old.len()];
                edits.iter().filter(|edit| edit.bytes.is_empty()).for_each(|edit| stays[edit.number] = false);
                tenants
                    .extend((0..old.len()).filter(|at| stays[*at]).map(|at| (old.tag(at), old.packed(at))));
            }
            let added = edits.iter().filter(|edit| !edit.bytes.is_empty());
            let added =
                added.map(|edit| (edit, Packed { bytes: edit.bytes, extras: extras.get(&edit.number) }));
            tenants.extend(added.clone().map(|(edit, tenant)| (edit.key.tag, tenant)));
            if tenants.is_empty() {
                return pages.set(slot, None);
            }
            let page = Page::new(&mut tenants);
            for (edit, tenant) in added {
                let Some(change) = changes.get_mut(edit.number) else { break };
                change.after = page.position(edit.key.tag, tenant.id()).map(|at| page.tenant(at));
            }
            pages.set(slot, Some(page));
        });
        let index = Index {
            pages,
            ids: base.ids.edited(ids),
            further_domains: base.further_domains.edited(further_domains),
            central,
            hasher: base.hasher.clone(),
            len,
            faulty,
            version: base.version + 1,
        };
        (Arc::new(index), changes)
    }
}

impl Edits {
    fn change(&mut self, base: &Index, before: Option<Place<'_>>, after: Option<(Key, Packed<'_>)>) {
        let names_stay = before
            .zip(after)
            .is_some_and(|(before, (_, after))| before.packed().domains().eq(after.domains()));
        if let Some(place) = before {
            let (home, tenant) =
                (Key { slot: place.slot, tag: place.page.tag(place.position) }, place.packed());
            self.pages.push(home, place.position, &[]);
            if !names_stay {
                self.signpost(base, Work::Remove, home, tenant);
            }
            self.len = self.len.saturating_sub(1);
            self.faulty = self.faulty.saturating_sub(tenant.fault().is_some().into());
        }
        if let Some((home, tenant)) = after {
            self.pages.push(home, self.count, tenant.bytes);
            self.extras.extend(tenant.extras.map(|extras| (self.count, extras.clone())));
            if !names_stay {
                self.signpost(base, Work::Add, home, tenant);
            }
            self.len += 1;
            self.faulty += usize::from(tenant.fault().is_some());
        }
        if base.is_loaded() {
            self.changes.push(Change { before: before.map(Place::tenant), after: None });
        }
        self.count += 1;
    }

    fn signpost(&mut self, base: &Index, work: Work, home: Key, tenant: Packed<'_>) {
        work.stage(&mut self.ids, base.id_key(tenant.id()), home);
        for domain in tenant.domains().skip(1) {
            work.stage(&mut self.further_domains, base.key(domain), home);
        }
    }
}

/// A set of places, at a bit each.
#[derive(Default)]
struct Marks(HashMap<usize, u64>);

impl Marks {
    fn insert(&mut self, place: Place<'_>) {
        let (word, bit) = Self::bit(place);
        *self.0.entry(word).or_default() |= bit;
    }

    fn contains(&self, place: Place<'_>) -> bool {
        let (word, bit) = Self::bit(place);
        self.0.get(&word).is_some_and(|word| word & bit != 0)
    }

    fn len(&self) -> usize {
        self.0.values().map(|word| word.count_ones() as usize).sum()
    }

    fn bit(Place { slot, position, .. }: Place<'_>) -> (usize, u64) {
        ((position / 64) << u16::BITS | usize::from(slot), 1 << (position % 64))
    }
}
