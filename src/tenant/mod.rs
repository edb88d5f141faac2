//! A tenant, and the plain values that describe one.

mod domain;
mod dsn;
mod id;
mod maintenance;
mod secret;
mod template;

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};
use serde_json::Value;
use triomphe::ThinArc;

pub(crate) use self::{
    domain::{Domain, label_under},
    dsn::{Dsn, UrlParts},
    id::TenantId,
    maintenance::Maintenance,
    secret::{MASK, Secret, is_secret_name, mask_json, mask_url},
    template::{Escape, RenderError, Template},
};

/// One customer, as of one commit of the landlord. Cloning is cheap.
// Head and text share one allocation, because a node holds up to millions of these.
#[derive(Clone, PartialEq)]
pub struct Tenant(ThinArc<Head, u8>);

/// The text is id, plan, upstream and name back to back, then the domains with spaces between.
#[derive(PartialEq)]
struct Head {
    extras: Option<Box<Extras>>,
    name_len: u32,
    id_len: u8,
    plan_len: u8,
    upstream_len: u8,
    status: Status,
}

#[derive(Default, PartialEq)]
struct Extras {
    dsn: Option<Dsn>,
    settings: Value,
    fault: Option<String>,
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
    /// A record that fails its checks still becomes a tenant, one with a [`Self::fault`]: it
    /// keeps its id and domains, so that its requests are refused rather than given to another.
    pub(crate) fn new(record: Record<'_>) -> Self {
        let mut fault = record.fault.or_else(|| TenantId::check(record.id).err());
        let mut note = |problem: String| fault = fault.take().or(Some(problem));
        let dsn = record.dsn.filter(|dsn| !dsn.trim().is_empty());
        let dsn = dsn.and_then(|dsn| dsn.parse().map_err(&mut note).ok());

        let fields = [Some(record.id), record.plan, record.upstream].map(Option::unwrap_or_default);
        if fields.iter().any(|field| field.len() > SHORT_FIELD) {
            note(format!("plan and upstream take at most {SHORT_FIELD} bytes"));
        }
        let [id, plan, upstream] = fields.map(clip);
        let name = record.name.unwrap_or_default();
        let mut text = String::with_capacity(128);
        text.extend([id, plan, upstream, name]);
        for (index, domain) in record.domains.iter().enumerate() {
            text.extend([if index == 0 { "" } else { " " }, domain.as_str()]);
        }

        let settings = match record.settings {
            Value::Object(map) if map.is_empty() => Value::Null,
            // PHP encodes an empty map as a list.
            Value::Array(list) if list.is_empty() => Value::Null,
            settings @ (Value::Object(_) | Value::Null) => settings,
            _ => {
                note("settings must be a JSON object".into());
                Value::Null
            }
        };
        let extras = Extras { dsn, settings, fault };
        let short = |field: &str| u8::try_from(field.len()).unwrap_or(u8::MAX);
        let head = Head {
            extras: (extras != Extras::default()).then(|| Box::new(extras)),
            name_len: u32::try_from(name.len()).unwrap_or(u32::MAX),
            id_len: short(id),
            plan_len: short(plan),
            upstream_len: short(upstream),
            status: record.status,
        };
        Self(ThinArc::from_header_and_slice(head, text.as_bytes()))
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
        self.field(1)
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
        self.field(3)
    }

    pub(crate) fn settings(&self) -> &Value {
        self.head().extras.as_ref().map_or(&Value::Null, |extras| &extras.settings)
    }

    pub(crate) fn status(&self) -> Status {
        self.head().status
    }

    pub(crate) fn upstream(&self) -> Option<&str> {
        self.field(2)
    }

    pub(crate) fn dsn(&self) -> Option<&Dsn> {
        self.head().extras.as_ref()?.dsn.as_ref()
    }

    /// Why this tenant's row cannot be served. Holds no secret.
    pub(crate) fn fault(&self) -> Option<&str> {
        self.head().extras.as_ref()?.fault.as_deref()
    }

    pub(crate) fn id_bytes(&self) -> &[u8] {
        &self.0.slice[..usize::from(self.head().id_len)]
    }

    pub(crate) fn domain_bytes(&self) -> impl Iterator<Item = &[u8]> {
        let start = self.lengths().iter().sum::<usize>();
        self.0.slice[start..].split(|byte| *byte == b' ').filter(|domain| !domain.is_empty())
    }

    /// Identifies this very version of the tenant for as long as a clone of it lives.
    pub(crate) fn address(&self) -> usize {
        self.0.as_ptr().addr()
    }

    fn field(&self, index: usize) -> Option<&str> {
        let lengths = self.lengths();
        let start = lengths[..index].iter().sum::<usize>();
        (lengths[index] > 0).then(|| as_text(&self.0.slice[start..start + lengths[index]]))
    }

    fn lengths(&self) -> [usize; 4] {
        let head = self.head();
        [head.id_len.into(), head.plan_len.into(), head.upstream_len.into(), head.name_len as usize]
    }

    fn head(&self) -> &Head {
        &self.0.header.header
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
        [Self::Active, Self::Suspended, Self::Maintenance, Self::Pending]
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
            id in "[a-v0-9_-]{1,63}", name in "\\PC{1,300}", plan in proptest::option::of("\\PC{1,40}"),
            upstream in proptest::option::of("[a-z ]{1,40}"), names in proptest::collection::vec("[a-z]{1,9}\\.test", 0..4),
        ) {
            let domains: Vec<Domain> = names.iter().map(|name| name.parse().unwrap()).collect();
            let tenant = Tenant::new(Record {
                id: &id, name: Some(&name), plan: plan.as_deref(), upstream: upstream.as_deref(),
                domains: &domains, ..Record::default()
            });
            prop_assert_eq!((tenant.id(), tenant.name(), tenant.fault()), (&*id, &*name, None));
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
