//! The access log: one JSON line per request, written off the request's thread.

use std::{
    cell::RefCell,
    time::{Duration, Instant, SystemTime},
};

use prometheus::IntCounter;

use super::{Metrics, Output, Queue, json::Line};
use crate::{
    config::{Config, ConfigError},
    tenant::Tenant,
};

const BUFFER: usize = 16 << 20;

pub(crate) struct AccessLog {
    queue: Queue<u8>,
    dropped: IntCounter,
}

/// What became of one request.
#[derive(Default)]
pub(crate) struct Entry<'a> {
    pub request_id: Option<&'a str>,
    pub client: &'a str,
    pub method: Option<&'a str>,
    pub host: Option<&'a str>,
    /// Without the query, which may hold secrets.
    pub path: Option<&'a str>,
    pub status: u16,
    pub bytes: u64,
    pub tenant: Option<&'a Tenant>,
    pub resolver: Option<&'a str>,
    pub upstream: Option<&'a str>,
    pub server: Option<&'a str>,
    pub duration: Duration,
    pub upstream_duration: Option<Duration>,
    pub refusal: Option<&'static str>,
    pub detail: Option<&'a str>,
}

impl AccessLog {
    pub fn open(config: &Config, metrics: &Metrics) -> Result<Option<Self>, ConfigError> {
        let refuse = |why: String| config.error("log.access", why);
        let mut output = match config.log.access.as_str() {
            "off" => return Ok(None),
            "stdout" => Output::stdout(),
            path => Output::file(&config.path(path)).map_err(refuse)?,
        };
        let (dropped, lost) = (metrics.log_lines_dropped.clone(), metrics.log_lines_dropped.clone());
        let queue = Queue::spawn("access-log", BUFFER, move |batches| {
            for lines in batches.filter(|lines| !output.write(lines)) {
                lost.inc_by(lines.split_inclusive(|byte| *byte == b'\n').count() as u64);
            }
        });
        Ok(Some(Self { queue: queue.map_err(|error| refuse(error.to_string()))?, dropped }))
    }

    pub fn write(&self, entry: &Entry<'_>) {
        thread_local!(static LINE: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) });
        LINE.with_borrow_mut(|out| {
            out.clear();
            let mut line = Line::at(SystemTime::now(), out);
            line.text("request_id", entry.request_id);
            line.text("client", Some(entry.client));
            line.text("method", entry.method);
            line.text("host", entry.host);
            line.text("path", entry.path);
            line.number("status", entry.status.into());
            line.number("bytes", entry.bytes);
            line.text("tenant", entry.tenant.map(Tenant::id));
            line.text("resolver", entry.resolver);
            line.text("upstream", entry.upstream);
            line.text("server", entry.server);
            line.milliseconds("duration_ms", Some(entry.duration));
            line.milliseconds("upstream_ms", entry.upstream_duration);
            line.text("refusal", entry.refusal);
            if entry.detail.is_some() {
                line.text("detail", entry.detail);
            }
            line.end();
            if !self.queue.offer(out) {
                self.dropped.inc();
            }
        });
    }

    pub fn flush(&self, deadline: Instant) {
        self.queue.flush(deadline);
    }
}
