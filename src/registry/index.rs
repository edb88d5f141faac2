//! Tenants by id and by domain, as of one commit.

use std::hash::{BuildHasher, Hasher};

use foldhash::quality::RandomState;

use super::{
    signposts::Signposts,
    trie::{Key, Trie},
};
use crate::tenant::{Domain, Packed, Page, Tenant, TenantId};

pub(crate) struct Index {
    /// Each tenant once, at its [`Self::home`], so that the common look-up goes straight to it.
    pub(super) pages: Trie<Page>,
    pub(super) ids: Signposts,
    pub(super) further_domains: Signposts,
    /// The central domains that the landlord lists.
    pub(super) central: Vec<Domain>,
    pub(super) hasher: RandomState,
    pub(super) len: usize,
    pub(super) faulty: usize,
    /// Counts commits; 0 until the tenants have been loaded.
    pub(super) version: u64,
}

pub(crate) enum Lookup {
    Found(Tenant),
    /// Two tenants claim the name in different spellings, so it is neither's.
    Contested(Tenant, Tenant),
    Unknown,
}

/// Where an index has a tenant.
#[derive(Clone, Copy)]
pub(super) struct Place<'a> {
    pub slot: u16,
    pub page: &'a Page,
    pub position: usize,
}

impl Index {
    pub(super) fn new() -> Self {
        Self {
            pages: Trie::new(),
            ids: Signposts::new(),
            further_domains: Signposts::new(),
            central: Vec::new(),
            hasher: RandomState::default(),
            len: 0,
            faulty: 0,
            version: 0,
        }
    }

    /// Matches in any letter case.
    pub fn by_id(&self, id: &str) -> Lookup {
        let id = id.as_bytes();
        let mut claims = Claims::default();
        for home in self.ids.homes(self.id_key(id)) {
            let Some(page) = self.pages.get(home.slot) else { continue };
            for position in page.named(home.tag, id) {
                if let Some(contest) = claims.add(Place { slot: home.slot, page, position }) {
                    return contest;
                }
            }
        }
        claims.settle()
    }

    pub fn by_domain(&self, domain: &str) -> Lookup {
        let domain = domain.as_bytes();
        let (key, mut claims) = (self.key(domain), Claims::default());
        for home in std::iter::once(key).chain(self.further_domains.homes(key)) {
            let Some(page) = self.pages.get(home.slot) else { continue };
            for position in page.tagged(home.tag).filter(|at| page.packed(*at).has_domain(domain)) {
                if let Some(contest) = claims.add(Place { slot: home.slot, page, position }) {
                    return contest;
                }
            }
        }
        claims.settle()
    }

    pub fn central(&self) -> &[Domain] {
        &self.central
    }

    /// The tenant stored under exactly this id.
    pub fn get(&self, id: &str) -> Option<Tenant> {
        self.place_of(id.as_bytes()).map(Place::tenant)
    }

    /// Whether the tenant is stored just as it is here.
    pub fn is_current(&self, tenant: &Tenant) -> bool {
        let packed = tenant.packed();
        self.place_at(self.home(packed), packed.id()).is_some_and(|place| place.packed() == packed)
    }

    /// In no particular order.
    pub fn iter(&self) -> impl Iterator<Item = Tenant> {
        self.places().map(Place::tenant)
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

    pub(super) fn places(&self) -> impl Iterator<Item = Place<'_>> {
        let pages = self.pages.iter();
        pages.flat_map(|(slot, page)| (0..page.len()).map(move |position| Place { slot, page, position }))
    }

    pub(super) fn place_of(&self, id: &[u8]) -> Option<Place<'_>> {
        self.ids.homes(self.id_key(id)).find_map(|home| self.place_at(home, id))
    }

    pub(super) fn place_at(&self, home: Key, id: &[u8]) -> Option<Place<'_>> {
        let page = self.pages.get(home.slot)?;
        Some(Place { slot: home.slot, page, position: page.position(home.tag, id)? })
    }

    /// The key of the primary domain, or of the id where there is none.
    pub(super) fn home(&self, tenant: Packed<'_>) -> Key {
        tenant.domains().next().map_or_else(|| self.id_key(tenant.id()), |domain| self.key(domain))
    }

    pub(super) fn id_key(&self, id: &[u8]) -> Key {
        let mut folded = [0; TenantId::MAX_LEN];
        let folded = &mut folded[..id.len().min(TenantId::MAX_LEN)];
        folded.copy_from_slice(&id[..folded.len()]);
        folded.make_ascii_lowercase();
        self.key(folded)
    }

    pub(super) fn key(&self, name: &[u8]) -> Key {
        let mut hasher = self.hasher.build_hasher();
        hasher.write(name);
        let [.., a, b, c, d] = hasher.finish().to_le_bytes();
        Key::from_bytes([a, b, c, d])
    }
}

impl<'a> Place<'a> {
    pub fn packed(self) -> Packed<'a> {
        self.page.packed(self.position)
    }

    pub fn tenant(self) -> Tenant {
        self.page.tenant(self.position)
    }
}

/// The first tenant that a look-up has met. It may meet that one again.
#[derive(Default)]
struct Claims<'a>(Option<Place<'a>>);

impl<'a> Claims<'a> {
    /// The look-up's result, if this is a second tenant.
    fn add(&mut self, place: Place<'a>) -> Option<Lookup> {
        let first = *self.0.get_or_insert(place);
        if (first.slot, first.position) == (place.slot, place.position) {
            return None;
        }
        let (one, other) =
            if first.packed().id() < place.packed().id() { (first, place) } else { (place, first) };
        Some(Lookup::Contested(one.tenant(), other.tenant()))
    }

    fn settle(self) -> Lookup {
        self.0.map_or(Lookup::Unknown, |place| Lookup::Found(place.tenant()))
    }
}
