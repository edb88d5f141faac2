//! Sends one request to a pool, and again only where that is safe.

use std::{
    error::Error,
    pin::pin,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use http::{HeaderValue, Method, Request, Response, Uri, Version, header, uri};
use hyper::body::{Body, Incoming};
use prometheus::IntCounter;
use tokio::time::{Instant, timeout_at};

use super::{
    Endpoint, Outgoing, Pool, Upload,
    connection::{Connection, Unopened},
};
use crate::{config::Scheme, telemetry::diagnostics::describe};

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

/// A request's hold on an endpoint and a connection, until its response has ended.
pub(crate) struct Lease {
    pub endpoint: Arc<Endpoint>,
    worker: usize,
    connection: Option<Connection>,
    /// Set once the response has been read to its end.
    pub reusable: bool,
}

/// Why an attempt gave no response.
enum Setback {
    /// The app cannot have acted on it.
    Unsent(Box<Request<Outgoing>>, String),
    /// A reused connection closed without a byte of answer: most likely a race with its idle timeout.
    Unanswered(String),
    /// HTTP/2 promises that the app did not see it.
    Declined(String),
    Final(Failure),
}

/// `request` is in HTTP/1.1 form: a path for a target, and `Host`.
pub(crate) async fn send(
    pool: &Pool,
    worker: usize,
    mut request: Request<Outgoing>,
    client_timeout: Duration,
    retries: &IntCounter,
) -> Result<(Response<Incoming>, Lease), Failure> {
    let http1_only = request.headers().contains_key(header::UPGRADE);
    let (mut tried, mut may_reuse) = (Vec::new(), !pool.settings.idle_timeout.0.is_zero());
    let mut reason = None;
    for _ in 0..MAX_ATTEMPTS {
        let Some(endpoint) = pool.pick(&tried) else { break };
        retries.inc_by(reason.is_some().into());
        let mut lease = Lease::new(endpoint, worker);
        let reused = may_reuse.then(|| lease.endpoint.reuse(worker, http1_only)).flatten();
        let is_reused = reused.is_some();
        let opened = match reused {
            Some(connection) => Ok(connection),
            None => Box::pin(Connection::open(pool, &lease.endpoint, http1_only)).await,
        };
        let connection = match opened {
            Ok(connection) => lease.connection.insert(connection),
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
        if let (Connection::Http2(shared), false) = (&*connection, is_reused) {
            lease.endpoint.keep(worker, Connection::Http2(shared.clone()));
        }

        let is_idempotent = matches!(
            *request.method(),
            Method::GET | Method::HEAD | Method::OPTIONS | Method::PUT | Method::DELETE
        );
        let may_repeat = is_reused && is_idempotent;
        let copy =
            (may_repeat || matches!(connection, Connection::Http2(_))).then(|| copy_of(&request)).flatten();
        let limits = (pool.settings.response_timeout.0, client_timeout);
        let (again, why) = match (attempt(connection, &lease.endpoint, request, limits).await, copy) {
            (Ok(response), _) => {
                lease.endpoint.succeeded();
                return Ok((response, lease));
            }
            (Err(Setback::Unsent(unsent, why)), copy) => (copy.unwrap_or(*unsent), why),
            (Err(Setback::Declined(why)), Some(copy)) => (copy, why),
            (Err(Setback::Unanswered(why)), Some(copy)) if may_repeat => (copy, why),
            (Err(Setback::Unanswered(why) | Setback::Declined(why)), _) => {
                return Err(lease.blame(Failure::Unavailable(why)));
            }
            (Err(Setback::Final(failure)), _) => return Err(lease.blame(failure)),
        };
        (request, reason, may_reuse) = (again, Some(format!("{}: {why}", lease.endpoint.label)), false);
    }
    Err(Failure::Unavailable(reason.unwrap_or_else(|| "no server's name resolves to an address".into())))
}

/// One attempt on a given connection, for a health check.
pub(super) async fn status_of(
    connection: &mut Connection,
    endpoint: &Endpoint,
    request: Request<Outgoing>,
    limit: Duration,
) -> Result<http::StatusCode, String> {
    match attempt(connection, endpoint, request, (limit, limit)).await {
        Ok(response) => Ok(response.status()),
        Err(Setback::Final(Failure::TimedOut(why))) => Err(why),
        Err(_) => Err("the connection ended without a response".into()),
    }
}

async fn attempt(
    connection: &mut Connection,
    endpoint: &Endpoint,
    mut request: Request<Outgoing>,
    limits: (Duration, Duration),
) -> Result<Response<Incoming>, Setback> {
    let upload = request.body().upload();
    let (result, heard) = match connection {
        Connection::Http1(connection) => {
            as_http1(&mut request);
            connection.heard.store(false, Relaxed);
            let result =
                await_head(connection.sender.try_send_request(request), upload.as_ref(), limits).await;
            (result, connection.heard.load(Relaxed))
        }
        Connection::Http2(connection) => {
            as_http2(&mut request, endpoint);
            (
                Box::pin(await_head(connection.sender.try_send_request(request), upload.as_ref(), limits))
                    .await,
                false,
            )
        }
    };
    let mut error = match result.map_err(Setback::Final)? {
        Ok(response) => return Ok(response),
        Err(error) => error,
    };
    let why = describe(error.error());
    if let Some(failure) = upload.as_ref().and_then(Upload::failure) {
        return Err(Setback::Final(failure));
    } else if let Some(unsent) = error.take_message() {
        return Err(Setback::Unsent(Box::new(unsent), why));
    }
    Err(match error.error().source().and_then(|source| source.downcast_ref::<h2::Error>()) {
        Some(h2)
            if h2.is_remote() && (h2.is_go_away() || h2.reason() == Some(h2::Reason::REFUSED_STREAM)) =>
        {
            Setback::Declined(why)
        }
        h2 if heard || h2.is_some_and(h2::Error::is_reset) => Setback::Final(Failure::Unavailable(why)),
        _ => Setback::Unanswered(why),
    })
}

/// Waits for as long as the upload keeps moving, and then for the app's time.
async fn await_head<T>(
    response: impl Future<Output = T>,
    upload: Option<&Upload>,
    (app_limit, client_limit): (Duration, Duration),
) -> Result<T, Failure> {
    let (mut response, sent) = (pin!(response), Instant::now());
    let mut check_at = sent + if upload.is_some() { app_limit.min(client_limit) } else { app_limit };
    loop {
        if let Ok(answer) = timeout_at(check_at, &mut response).await {
            return Ok(answer);
        }
        let (moved, is_clients_turn) = upload.map_or((sent, false), Upload::last_move);
        let (deadline, now) =
            (moved.max(sent) + if is_clients_turn { client_limit } else { app_limit }, Instant::now());
        match (deadline <= now, is_clients_turn) {
            (true, true) => return Err(Failure::ClientStalled),
            (true, false) => {
                return Err(Failure::TimedOut(format!(
                    "no answer within {}",
                    humantime::format_duration(app_limit)
                )));
            }
            (false, _) => check_at = deadline.min(now + app_limit.min(client_limit)),
        }
    }
}

fn copy_of(request: &Request<Outgoing>) -> Option<Request<Outgoing>> {
    let Outgoing::Whole(body) = request.body() else { return None };
    let mut copy = Request::new(Outgoing::Whole(body.clone()));
    (*copy.method_mut(), *copy.uri_mut(), *copy.headers_mut()) =
        (request.method().clone(), request.uri().clone(), request.headers().clone());
    Some(copy)
}

fn as_http1(request: &mut Request<Outgoing>) {
    if request.version() == Version::HTTP_2 {
        // It came back unsent from an HTTP/2 connection.
        let host = request.uri().authority().and_then(|host| HeaderValue::from_str(host.as_str()).ok());
        request.headers_mut().extend(host.map(|host| (header::HOST, host)));
        *request.uri_mut() = request.uri().path_and_query().cloned().map(Uri::from).unwrap_or_default();
        *request.version_mut() = Version::HTTP_11;
    }
    // Without a framing header, hyper would send a GET without its body.
    if request.body().size_hint().exact().is_none() {
        request.headers_mut().insert(header::TRANSFER_ENCODING, HeaderValue::from_static("chunked"));
    }
}

fn as_http2(request: &mut Request<Outgoing>, endpoint: &Endpoint) {
    *request.version_mut() = Version::HTTP_2;
    let Some(host) = request.headers_mut().remove(header::HOST) else { return };
    let mut target = request.uri().clone().into_parts();
    target.scheme =
        Some(if endpoint.server.scheme == Scheme::Https { uri::Scheme::HTTPS } else { uri::Scheme::HTTP });
    target.authority = host.as_bytes().try_into().or_else(|_| endpoint.label.parse()).ok();
    if let Ok(target) = Uri::from_parts(target) {
        *request.uri_mut() = target;
    }
}

impl Lease {
    fn new(endpoint: Arc<Endpoint>, worker: usize) -> Self {
        endpoint.in_flight.fetch_add(1, Relaxed);
        Self { endpoint, worker, connection: None, reusable: false }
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
        if let (true, Some(connection @ Connection::Http1(_))) = (self.reusable, self.connection.take()) {
            self.endpoint.keep(self.worker, connection);
        }
    }
}
