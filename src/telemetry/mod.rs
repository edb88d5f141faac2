//! Metrics and logs.

mod access;
mod busiest;
pub(crate) mod diagnostics;
mod history;
pub(crate) mod json;
mod metrics;
mod output;
mod queue;

pub(crate) use self::{
    access::{AccessLog, Entry},
    metrics::{Metrics, Tally},
    output::Output,
    queue::{Batches, Queue},
};
