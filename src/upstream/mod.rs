//! Pools of app servers, and the exchange of one request with one of them.

mod connection;
mod download;
mod endpoint;
mod exchange;
mod http1;
mod http2;
mod pool;
mod upkeep;
mod upload;

use std::{collections::BTreeMap, sync::Arc};

#[cfg(any(test, fuzzing))]
pub(crate) use self::http1::read_response;
pub(crate) use self::{
    download::Download,
    endpoint::Endpoint,
    exchange::{Failure, Lease, send},
    pool::Pool,
    upload::{ClientBody, Outgoing, Upload},
};
use crate::config::{Config, ConfigError};

pub(crate) struct Upstreams(BTreeMap<String, Arc<Pool>>);

impl Upstreams {
    /// A pool that `previous` has with the same settings is kept, with its connections and health.
    /// Connects to nothing.
    pub fn compile(config: &Config, workers: usize, previous: Option<&Self>) -> Result<Self, ConfigError> {
        let pools = config.upstreams.iter().map(|(name, settings)| {
            // A CA file may have changed though its name did not.
            let kept = previous
                .and_then(|pools| pools.get(name))
                .filter(|pool| pool.settings == *settings && settings.ca_file.is_none());
            Ok((
                name.clone(),
                kept.map_or_else(
                    || Pool::compile(name, config, workers).map(Arc::new),
                    |pool| Ok(pool.clone()),
                )?,
            ))
        });
        pools.collect::<Result<_, _>>().map(Self)
    }

    /// Looks up the new pools' servers, and keeps watch over them for as long as the pools live.
    pub async fn start(&self) {
        futures_util::future::join_all(self.pools().map(upkeep::start)).await;
    }

    pub fn get(&self, name: &str) -> Option<&Arc<Pool>> {
        self.0.get(name)
    }

    pub fn pools(&self) -> impl Iterator<Item = &Arc<Pool>> {
        self.0.values()
    }
}
