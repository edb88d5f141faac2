//! Where events end up.

use std::{panic::AssertUnwindSafe, path::PathBuf, time::Instant};

use prometheus::IntCounter;
use serde::{Deserialize, Serialize};

use super::{Event, webhook::Webhook};
use crate::{
    config::{Component, Config, ConfigError, Factories},
    telemetry::{Batches, Output, Queue},
};

/// An event sink of your own.
pub trait Listener: Send + 'static {
    /// Called for each event in order, on a thread of the listener's own, so it may block.
    /// Events that overflow its buffer meanwhile are dropped and counted.
    fn on_event(&mut self, event: &Event);
}

pub(crate) enum Sink {
    Stdout,
    File(PathBuf),
    Webhook(Box<Webhook>),
    Custom(Box<dyn Listener>),
}

/// The way to a running sink. It filters first, so that unwanted events cannot fill the buffer.
pub(super) struct Channel {
    queue: Queue<Event>,
    only: Option<Vec<String>>,
}

#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
struct StdoutOptions {}

#[derive(Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
struct FileOptions {
    path: PathBuf,
}

impl Sink {
    pub fn compile(
        component: &Component,
        config: &Config,
        custom: &Factories<dyn Listener>,
    ) -> Result<Self, ConfigError> {
        match component.kind.as_str() {
            "stdout" => component.options(config).map(|StdoutOptions {}| Self::Stdout),
            "file" => component.options(config).map(|FileOptions { path }| Self::File(config.path(path))),
            "webhook" => Webhook::compile(component, config).map(Box::new).map(Self::Webhook),
            _ => custom
                .build(component, config, &["stdout", "file", "webhook"])
                .map(|(_, listener)| Self::Custom(listener)),
        }
    }

    pub(super) fn start(self, capacity: usize, dropped: IntCounter) -> Result<Channel, String> {
        let mut only = None;
        let receive: Box<dyn FnOnce(Batches<Event>) + Send> = match self {
            Self::Stdout => Box::new(move |batches| write_lines(batches, Output::stdout(), &dropped)),
            Self::File(path) => {
                let output = Output::file(&path)?;
                Box::new(move |batches| write_lines(batches, output, &dropped))
            }
            Self::Webhook(mut webhook) => {
                only = webhook.events.take();
                Box::new(move |batches| webhook.deliver(batches, &dropped))
            }
            Self::Custom(mut listener) => Box::new(move |batches| {
                for event in batches.flatten() {
                    if std::panic::catch_unwind(AssertUnwindSafe(|| listener.on_event(&event))).is_err() {
                        dropped.inc();
                    }
                }
            }),
        };
        let queue = Queue::spawn("events", capacity, receive).map_err(|error| error.to_string())?;
        Ok(Channel { queue, only })
    }
}

impl Channel {
    /// An error is the number of events that the sink wanted and has no room for.
    pub fn offer(&self, events: &[Event]) -> Result<(), usize> {
        let offer = |events: &[Event]| {
            (events.is_empty() || self.queue.offer(events)).then_some(()).ok_or(events.len())
        };
        let Some(names) = &self.only else { return offer(events) };
        let wanted = events.iter().filter(|event| names.iter().any(|name| name == event.name()));
        offer(&wanted.cloned().collect::<Vec<_>>())
    }

    pub fn flush(&self, deadline: Instant) {
        self.queue.flush(deadline);
    }
}

fn write_lines(batches: Batches<Event>, mut output: Output, dropped: &IntCounter) {
    for batch in batches {
        let mut lines = Vec::new();
        for event in &batch {
            event.write_line(&mut lines);
        }
        if !output.write(&lines) {
            dropped.inc_by(batch.len() as u64);
        }
    }
}
