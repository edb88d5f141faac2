//! `[hold]`: what a node does with a held tenant's requests.

use std::num::NonZeroUsize;

use serde::{Deserialize, Serialize};

use super::{Period, values::count};

#[derive(Clone, Copy, Deserialize, Serialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Hold {
    /// For each tenant, on each node.
    pub max_parked: NonZeroUsize,
    pub max_wait: Period,
    /// How long a stream or tunnel may go on.
    pub grace: Period,
}

impl Default for Hold {
    fn default() -> Self {
        Self { max_parked: count(1000), max_wait: Period::seconds(60), grace: Period::seconds(5) }
    }
}
