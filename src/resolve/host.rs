//! The `host` resolver: a registered domain, or a subdomain of a base domain.

use std::net::Ipv4Addr;

use serde::{Deserialize, Serialize};

use super::Verdict;
use crate::{
    config::{Component, Config, ConfigError, Tenancy},
    registry::{Index, Lookup},
    tenant::label_under,
};

pub(super) struct HostResolver {
    tenancy: Tenancy,
}

#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
struct Options {}

impl HostResolver {
    pub fn compile(component: &Component, config: &Config) -> Result<Self, ConfigError> {
        component.options(config).map(|Options {}| Self { tenancy: config.tenancy.clone() })
    }

    pub fn resolve(&self, host: &str, index: &Index) -> Verdict {
        if self.tenancy.is_central(host) {
            return Verdict::Nothing;
        }
        let registered = match (index.by_domain(host), host.strip_prefix("www.")) {
            (Lookup::Unknown, Some(bare)) => index.by_domain(bare),
            (lookup, _) => lookup,
        };
        match (registered, label_under(host, &self.tenancy.base_domains)) {
            (Lookup::Unknown, Some(label)) => Verdict::of_lookup(&index.by_id(label), label),
            (Lookup::Unknown, None) if is_address(host) => Verdict::Nothing,
            (Lookup::Unknown, None) => Verdict::UnknownHost,
            // Plain SQL can give one tenant's subdomain to another. Either row may be the mistake.
            (Lookup::Found(owner), Some(label)) if !label.eq_ignore_ascii_case(owner.id()) => {
                match index.by_id(label) {
                    Lookup::Found(namesake) | Lookup::Contested(namesake, _) => {
                        Verdict::of_lookup(&Lookup::Contested(owner, namesake), host)
                    }
                    Lookup::Unknown => Verdict::Tenant(owner.clone()),
                }
            }
            (registered, _) => Verdict::of_lookup(&registered, host),
        }
    }
}

fn is_address(host: &str) -> bool {
    host.is_empty() || host.starts_with('[') || host.parse::<Ipv4Addr>().is_ok()
}
