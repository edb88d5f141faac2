//! `[tracing]`: where spans go, and how many.

use std::{collections::BTreeMap, path::PathBuf};

use serde::{Deserialize, Serialize};

use crate::tenant::Secret;

#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Tracing {
    pub url: Secret,
    /// The part of the traces that begin here that is recorded.
    #[serde(default = "all")]
    pub sample: f64,
    #[serde(default = "own_name")]
    pub service_name: String,
    #[serde(default)]
    pub headers: BTreeMap<String, Secret>,
    pub ca_file: Option<PathBuf>,
}

fn all() -> f64 {
    1.0
}

fn own_name() -> String {
    "tenantry".into()
}
