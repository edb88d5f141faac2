//! Metrics, logs and spans.

mod access;
mod busiest;
mod courier;
pub(crate) mod diagnostics;
mod history;
pub(crate) mod json;
mod metrics;
pub(crate) mod outbound;
mod output;
mod queue;
mod span;
mod tracer;

pub(crate) use self::{
    access::{AccessLog, Entry},
    courier::{Courier, Destination},
    metrics::{Metrics, Tally},
    output::Output,
    queue::{Batches, Queue},
    span::Span,
    tracer::Tracer,
};
