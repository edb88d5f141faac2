//! Where events end up.

use std::{panic::AssertUnwindSafe, path::PathBuf};

use prometheus::IntCounter;
use serde::{Deserialize, Serialize};

use super::Event;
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
    Custom(Box<dyn Listener>),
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
            _ => custom
                .build(component, config, &["stdout", "file"])
                .map(|(_, listener)| Self::Custom(listener)),
        }
    }

    pub fn start(self, capacity: usize, dropped: IntCounter) -> Result<Queue<Event>, String> {
        let receive: Box<dyn FnOnce(Batches<Event>) + Send> = match self {
            Self::Stdout => Box::new(move |batches| write_lines(batches, Output::stdout(), &dropped)),
            Self::File(path) => {
                let output = Output::file(&path)?;
                Box::new(move |batches| write_lines(batches, output, &dropped))
            }
            Self::Custom(mut listener) => Box::new(move |batches| {
                for event in batches.flatten() {
                    if std::panic::catch_unwind(AssertUnwindSafe(|| listener.on_event(&event))).is_err() {
                        dropped.inc();
                    }
                }
            }),
        };
        Queue::spawn("events", capacity, receive).map_err(|error| error.to_string())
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
