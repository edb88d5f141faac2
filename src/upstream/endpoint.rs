//! One address of one server: its health, its load, and each worker's idle connections to it.

use std::{
    net::SocketAddr,
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use super::{Pool, connection::Connection, http1::Http1, http2::Http2};
use crate::config::ServerUrl;

/// This many failed exchanges in a row take an endpoint out, as one failed connect does.
const STRIKES: usize = 3;

pub(crate) struct Endpoint {
    pub pool: Arc<str>,
    /// The address, for logs and metrics.
    pub label: String,
    pub server: ServerUrl,
    pub(super) address: Address,
    pub(super) in_flight: AtomicUsize,
    strikes: AtomicUsize,
    pub(super) fails_check: AtomicBool,
    idle: Box<[Mutex<Idle>]>,
}

#[derive(Clone, PartialEq)]
pub(super) enum Address {
    Tcp(SocketAddr),
    Unix(PathBuf),
}

#[derive(Default)]
#[repr(align(64))] // A cache line for each worker.
struct Idle {
    /// The most recently used is last.
    http1: Vec<(Box<Http1>, Instant)>,
    http2: Vec<(Http2, Instant)>,
}

impl Endpoint {
    pub(super) fn new(pool: &Pool, server: &ServerUrl, address: Address) -> Self {
        Self {
            pool: pool.name.clone(),
            label: match &address {
                Address::Tcp(address) => address.to_string(),
                Address::Unix(_) => format!("unix:{}", server.host),
            },
            server: server.clone(),
            address,
            in_flight: AtomicUsize::new(0),
            strikes: AtomicUsize::new(0),
            fails_check: AtomicBool::new(false),
            idle: (0..pool.workers).map(|_| Mutex::default()).collect(),
        }
    }

    pub fn is_up(&self) -> bool {
        !self.is_struck_out() && !self.fails_check.load(Relaxed)
    }

    pub fn load(&self) -> usize {
        self.in_flight.load(Relaxed)
    }

    pub(super) fn is_struck_out(&self) -> bool {
        self.strikes.load(Relaxed) >= STRIKES
    }

    pub(super) fn succeeded(&self) {
        if self.strikes.load(Relaxed) > 0 && self.strikes.swap(0, Relaxed) >= STRIKES {
            log::info!("upstream {}: {} answers again", self.pool, self.label);
        }
    }

    pub(super) fn failed(&self, to_connect: bool, why: &str) {
        let strikes = if to_connect { STRIKES } else { 1 };
        let before = self.strikes.fetch_add(strikes, Relaxed);
        if before < STRIKES && before + strikes >= STRIKES {
            log::warn!("upstream {}: {} is down: {why}", self.pool, self.label);
        }
    }

    /// A connection that is ready for a request.
    pub(super) fn reuse(&self, worker: usize, http1_only: bool) -> Option<Connection> {
        let mut idle = self.idle[worker].lock();
        while let Some((mut connection, _)) = idle.http1.pop() {
            if connection.is_quiet() {
                return Some(Connection::Http1(connection));
            }
        }
        let (connection, used) =
            idle.http2.iter_mut().find(|(connection, _)| !http1_only && connection.has_room())?;
        *used = Instant::now();
        Some(Connection::Http2(connection.clone()))
    }

    pub(super) fn keep(&self, worker: usize, connection: Connection) {
        let mut idle = self.idle[worker].lock();
        match connection {
            Connection::Http1(connection) => idle.http1.push((connection, Instant::now())),
            Connection::Http2(connection) => idle.http2.push((connection, Instant::now())),
        }
    }

    pub(super) fn close_idle(&self, worker: usize, now: Instant, limit: Duration) {
        let mut idle = self.idle[worker].lock();
        idle.http1.retain(|(_, since)| now.duration_since(*since) < limit);
        idle.http2.retain(|(connection, used)| connection.is_busy() || now.duration_since(*used) < limit);
    }
}
