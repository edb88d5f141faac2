//! Sends one request to a pool, and again only where that is safe.

use std::{
    pin::{Pin, pin},
    sync::{Arc, atomic::Ordering::Relaxed},
    task::{Poll, ready},
    time::Duration,
};

use http::Method;
use prometheus::IntCounter;
use tokio::time::{Instant, Sleep};

use super::{
    Download, Endpoint, Outgoing, Pool, Upload,
    connection::{Connection, Unopened},
};
use crate::message::{Request, Response, let_others_catch_up};

/// How many servers or connections one request may try.
const MAX_ATTEMPTS: usize = 8;

pub(crate) enum Failure {
    Unavailable(String),
    TimedOut(String),
    TooLarge,
    Overloaded(&'static str),
    ClientStalled,
    ClientBroke,
}

/// Counts a request in an endpoint's load, until its response has ended.
pub(crate) struct Lease {
    pub endpoint: Arc<Endpoint>,
}

/// How long each side may stand still before the response begins.
#[derive(Clone, Copy)]
pub(super) struct Limits {
    pub app: Duration,
    pub client: Duration,
}

/// Why an attempt gave no response.
pub(super) enum Setback {
    /// The app cannot have acted on it.
    Unsent(Outgoing, String),
    /// The connection closed without a byte of answer: if reused, most likely a race with its idle timeout.
    Unanswered(String),
    /// HTTP/2 promises that the app did not see it.
    Declined(String),
    Final(Failure),
}

/// `head` is in HTTP/1.1 form: a path for a target, and `Host`.
pub(crate) async fn send(
    pool: &Pool,
    worker: usize,
    head: &Request,
    mut body: Outgoing,
    client_timeout: Duration,
    retries: &IntCounter,
) -> Result<(Response<Download>, Lease), Failure> {
    // The requests of one round reach the app in a burst, and wake it less often.
    let_others_catch_up().await;
    let http1_only = head.headers.contains("upgrade");
    let (mut tried, mut may_reuse) = (Vec::new(), !pool.settings.idle_timeout.0.is_zero());
    let mut reason = None;
    for _ in 0..MAX_ATTEMPTS {
        let Some(endpoint) = pool.pick(&tried) else { break };
        if reason.is_some() {
            retries.inc();
        }
        let lease = Lease::new(endpoint);
        let reused = may_reuse.then(|| lease.endpoint.reuse(worker, http1_only)).flatten();
        let is_reused = reused.is_some();
        let opened = match reused {
            Some(connection) => Ok(connection),
            None => Box::pin(Connection::open(pool, &lease.endpoint, http1_only)).await,
        };
        let connection = match opened {
            Ok(connection) => connection,
            Err(Unopened { lacks_descriptor: true, .. }) => {
                return Err(Failure::Overloaded("no file descriptor is left: raise the limit on open files"));
            }
            Err(Unopened { why, .. }) => {
                lease.endpoint.failed(true, &why);
                reason = Some(format!("{}: {why}", lease.endpoint.label));
                tried.push(lease.endpoint.clone());
                continue;
            }
        };
        let copy =
            if let Outgoing::Whole(bytes) = &body { Some(Outgoing::Whole(bytes.clone())) } else { None };
        let limits = Limits { app: pool.settings.response_timeout.0, client: client_timeout };
        let outcome = match connection {
            Connection::Http1(own) => own.exchange(head, body, limits, Some((&lease.endpoint, worker))).await,
            Connection::Http2(shared) => {
                if !is_reused {
                    lease.endpoint.keep(worker, Connection::Http2(shared.clone()));
                }
                Box::pin(shared.exchange(head, body, limits, &lease.endpoint)).await
            }
        };
        let is_idempotent = matches!(
            head.method,
            Method::GET | Method::HEAD | Method::OPTIONS | Method::PUT | Method::DELETE
        );
        let (again, why) = match (outcome, copy) {
            (Ok(response), _) => {
                lease.endpoint.succeeded();
                return Ok((response, lease));
            }
            (Err(Setback::Unsent(again, why)), _) | (Err(Setback::Declined(why)), Some(again)) => {
                (again, why)
            }
            (Err(Setback::Unanswered(why)), Some(again)) if is_reused && is_idempotent => (again, why),
            (Err(Setback::Unanswered(why) | Setback::Declined(why)), _) => {
                return Err(lease.blame(Failure::Unavailable(why)));
            }
            (Err(Setback::Final(failure)), _) => return Err(lease.blame(failure)),
        };
        (body, reason, may_reuse) = (again, Some(format!("{}: {why}", lease.endpoint.label)), false);
    }
    Err(Failure::Unavailable(reason.unwrap_or_else(|| "no server's name resolves to an address".into())))
}

/// Waits for as long as the upload keeps moving, and then for the app's time.
pub(super) async fn await_head<T>(
    response: impl Future<Output = T>,
    mut timer: Pin<&mut Sleep>,
    upload: Option<&Upload>,
    Limits { app, client }: Limits,
) -> Result<T, Failure> {
    let (mut response, sent) = (pin!(response), Instant::now());
    timer.as_mut().reset(sent + if upload.is_some() { app.min(client) } else { app });
    std::future::poll_fn(|context| {
        if let Poll::Ready(answer) = response.as_mut().poll(context) {
            return Poll::Ready(Ok(answer));
        }
        loop {
            ready!(timer.as_mut().poll(context));
            let (moved, is_clients_turn) = upload.map_or((sent, false), Upload::last_move);
            let (deadline, now) =
                (moved.max(sent) + if is_clients_turn { client } else { app }, Instant::now());
            if deadline > now {
                timer.as_mut().reset(deadline.min(now + app.min(client)));
            } else if is_clients_turn {
                return Poll::Ready(Err(Failure::ClientStalled));
            } else {
                return Poll::Ready(Err(Failure::TimedOut(format!(
                    "no answer within {}",
                    humantime::format_duration(app)
                ))));
            }
        }
    })
    .await
}

impl Lease {
    fn new(endpoint: Arc<Endpoint>) -> Self {
        endpoint.in_flight.fetch_add(1, Relaxed);
        Self { endpoint }
    }

    /// Counts a failure against the endpoint unless it was the client's, and names the endpoint in it.
    fn blame(&self, mut failure: Failure) -> Failure {
        if let Failure::Unavailable(why) | Failure::TimedOut(why) = &mut failure {
            self.endpoint.failed(false, why);
            why.insert_str(0, &format!("{}: ", self.endpoint.label));
        }
        failure
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.endpoint.in_flight.fetch_sub(1, Relaxed);
    }
}
