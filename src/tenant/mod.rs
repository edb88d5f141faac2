//! A tenant, and the plain values that describe one.

mod domain;
mod dsn;
mod id;
mod maintenance;
mod packed;
mod page;
mod secret;
mod template;
pub(crate) mod varint;

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};
use serde_json::Value;

use self::packed::Field;
pub(crate) use self::{
    domain::{Domain, label_under},
    dsn::{Dsn, UrlParts},
    id::TenantId,
    maintenance::Maintenance,
    packed::{Extras, Packed, Packer},
    page::Page,
    secret::{MASK, Secret, is_secret_name, mask_json, mask_url},
    template::{Escape, RenderError, Template},
};

/// One customer, as of one commit of the landlord. Cloning is cheap.
#[derive(Clone)]
pub struct Tenant {
    page: Page,
    position: usize,
}

/// A tenant as the landlord stores it, not yet checked.
#[derive(Default)]
pub(crate) struct Record<'a> {
    pub id: &'a str,
    pub name: Option<&'a str>,
    pub status: Status,
    pub plan: Option<&'a str>,
    pub upstream: Option<&'a str>,
    pub dsn: Option<&'a str>,
    pub settings: Value,
    /// The primary domain comes first.
    pub domains: &'a [Domain],
    /// Why the row cannot be served, if the reader already knows.
    pub fault: Option<String>,
}

impl Tenant {
    /// A tenant outside any registry. A record that fails its checks gives one with a [`Self::fault`].
    pub(crate) fn new(record: Record<'_>) -> Self {
        Page::new(&mut [(0, Packer::default().pack(record, None::<&str>))]).tenant(0)
    }

    /// The id, as stored.
    pub fn id(&self) -> &str {
        as_text(self.id_bytes())
    }

    /// The display name, or the id if there is none.
    pub fn name(&self) -> &str {
        self.given_name().unwrap_or_else(|| self.id())
    }

    /// The name of the tenant's plan.
    pub fn plan(&self) -> Option<&str> {
        self.field(Field::Plan)
    }

    /// The registered domains in lower-case ASCII, the primary one first.
    pub fn domains(&self) -> impl Iterator<Item = &str> {
        self.domain_bytes().map(as_text)
    }

    /// The setting at a dotted path such as `mail.from`. A JSON `null` counts as absent.
    pub fn setting(&self, path: &str) -> Option<&Value> {
        path.split('.')
            .try_fold(self.settings(), |value, key| value.get(key))
            .filter(|value| !value.is_null())
    }

    pub(crate) fn given_name(&self) -> Option<&str> {
        self.field(Field::Name)
    }

    pub(crate) fn settings(&self) -> &Value {
        self.packed().extras.map_or(&Value::Null, |extras| &extras.settings)
    }

    pub(crate) fn status(&self) -> Status {
        self.packed().status()
    }

    pub(crate) fn upstream(&self) -> Option<&str> {
        self.field(Field::Upstream)
    }

    pub(crate) fn dsn(&self) -> Option<&Dsn> {
        self.packed().extras?.dsn.as_ref()
    }

    /// Why this tenant's row cannot be served. Holds no secret.
    pub(crate) fn fault(&self) -> Option<&str> {
        self.packed().fault()
    }

    pub(crate) fn id_bytes(&self) -> &[u8] {
        self.packed().id()
    }

    pub(crate) fn domain_bytes(&self) -> impl Iterator<Item = &[u8]> {
        self.packed().domains()
    }

    pub(crate) fn packed(&self) -> Packed<'_> {
        self.page.packed(self.position)
    }

    fn field(&self, field: Field) -> Option<&str> {
        self.packed().field(field).map(as_text)
    }
}

impl PartialEq for Tenant {
    fn eq(&self, other: &Self) -> bool {
        self.packed() == other.packed()
    }
}

impl fmt::Debug for Tenant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Tenant").field(&self.id()).finish()
    }
}

const SHORT_FIELD: usize = u8::MAX as usize;

/// What a tenant keeps of an id, plan or pool name that is too long to be valid.
pub(crate) fn clip(field: &str) -> &str {
    &field[..field.floor_char_boundary(SHORT_FIELD)]
}

fn as_text(field: &[u8]) -> &str {
    // Fields are whole strings, so this cannot fail.
    str::from_utf8(field).unwrap_or_default()
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Status {
    #[default]
    Active,
    Suspended,
    Maintenance,
    Pending,
}

impl Status {
    /// In the order of their declaration.
    const ALL: [Self; 4] = [Self::Active, Self::Suspended, Self::Maintenance, Self::Pending];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Active => "active",
            Self::Suspended => "suspended",
            Self::Maintenance => "maintenance",
            Self::Pending => "pending",
        }
    }
}

impl FromStr for Status {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Self::ALL
            .into_iter()
            .find(|status| status.as_str() == text)
            .ok_or_else(|| format!("status {text:?} is not active, suspended, maintenance or pending"))
    }
}

#[cfg(test)]
impl Tenant {
    pub(crate) fn sample(id: &str, domains: &[&str], settings: Value) -> Self {
        let domains: Vec<Domain> = domains.iter().map(|name| name.parse().unwrap()).collect();
        Self::new(Record { id, domains: &domains, settings, ..Record::default() })
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn fields_come_back_as_stored(
            id in "[ab]{1,2}|[a-v0-9_-]{1,63}", name in proptest::option::of("\\PC{1,300}"),
            plan in proptest::option::of("\\PC{1,40}"), upstream in proptest::option::of("[a-z ]{1,255}"),
            names in proptest::collection::vec("[ab]{1,9}(\\.test)?", 0..4), status in proptest::sample::select(&Status::ALL),
        ) {
            let domains: Vec<Domain> = names.iter().map(|name| name.parse().unwrap()).collect();
            let tenant = Tenant::new(Record {
                id: &id, name: name.as_deref(), status, plan: plan.as_deref(), upstream: upstream.as_deref(),
                domains: &domains, ..Record::default()
            });
            prop_assert_eq!((tenant.id(), tenant.given_name()), (&*id, name.as_deref()));
            prop_assert_eq!((tenant.status(), tenant.fault()), (status, None));
            prop_assert_eq!((tenant.plan(), tenant.upstream()), (plan.as_deref(), upstream.as_deref()));
            prop_assert_eq!(tenant.domains().collect::<Vec<_>>(), names);
        }
    }

    #[test]
    fn a_bad_dsn_is_a_fault_that_does_not_quote_it() {
        let dsn = Some("postgres://app:hunter2@db/a\nb");
        let tenant = Tenant::new(Record { id: "acme", dsn, ..Record::default() });
        assert_eq!(tenant.fault(), Some("the DSN holds a line break or another control character"));
    }
}
