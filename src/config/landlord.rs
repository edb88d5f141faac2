//! `[landlord]`: the Postgres database that lists the tenants.

use serde::{Deserialize, Serialize};

use super::{Config, ConfigError, Period};
use crate::tenant::Secret;

#[derive(Clone, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Landlord {
    pub url: Secret,
    /// A direct connection for LISTEN, where `url` goes through a transaction pooler.
    pub listen_url: Option<Secret>,
    #[serde(default)]
    pub preset: Preset,
    #[serde(default = "default_poll_interval")]
    pub poll_interval: Period,
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Preset {
    #[default]
    Native,
}

fn default_poll_interval() -> Period {
    Period::seconds(1)
}

pub(super) fn check(config: &Config) -> Result<(), ConfigError> {
    match &config.landlord {
        Some(_) if !config.tenants.is_empty() => {
            Err(config
                .error("tenants", "tenants come from [landlord] or from [[tenants]], not both: remove one"))
        }
        Some(landlord) if landlord.poll_interval.0.is_zero() => {
            Err(config.error("landlord.poll_interval", "must be above zero"))
        }
        _ => Ok(()),
    }
}
