//! The admin listener: metrics and probes for anyone who can reach it, the API for the token's holder.

mod body;
mod console;
mod context;
mod domains;
mod events;
mod explain;
mod export;
mod held;
mod hold;
mod import;
mod jobs;
mod moves;
mod overview;
mod query;
mod reply;
mod tenants;
mod wording;
mod writes;

use std::{convert::Infallible, net::TcpListener, sync::Arc, time::Duration};

use http::{Method, Request, StatusCode, header};
use hyper::{body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use ring::digest::{SHA256, digest};
use subtle::ConstantTimeEq;
use tokio::sync::Semaphore;

pub(crate) use self::jobs::finish_jobs;
use self::reply::{Problem, Reply};
use crate::server::{Node, accept};

const MAX_CONNECTIONS: usize = 1024;

/// Serves until another process has taken the port over.
pub(crate) async fn serve(node: Arc<Node>, listener: TcpListener) {
    let listener = match tokio::net::TcpListener::from_std(listener) {
        Ok(listener) => listener,
        Err(error) => return log::error!("cannot serve the admin listener: {error}"),
    };
    let seats = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Some((stream, _)) = node.replaced.run_until_cancelled(accept(&listener)).await {
        let (Ok(seat), node) = (seats.clone().try_acquire_owned(), node.clone()) else { continue };
        tokio::spawn(async move {
            let service = service_fn(|request| async {
                Ok::<_, Infallible>(route(&node, request).await.unwrap_or_else(Problem::into_reply))
            });
            let mut builder = http1::Builder::new();
            builder
                .timer(TokioTimer::new())
                .header_read_timeout(Duration::from_secs(90))
                .max_buf_size(64 << 10);
            // A client that leaves or sends nonsense concerns nobody else.
            let _ = builder.serve_connection(TokioIo::new(stream), service).await;
            drop(seat);
        });
    }
}

async fn route(node: &Arc<Node>, request: Request<Incoming>) -> Result<Reply, Problem> {
    let segments: Vec<_> = request.uri().path().split('/').skip(1).collect();
    match (request.method(), segments.as_slice()) {
        (&Method::GET | &Method::HEAD, ["metrics"]) => {
            Ok(reply::typed("text/plain; version=0.0.4; charset=utf-8", node.render_metrics()))
        }
        (&Method::GET | &Method::HEAD, ["healthz"]) => Ok(reply::text("ok\n")),
        (&Method::GET | &Method::HEAD, ["readyz"]) if node.is_ready() => Ok(reply::text("ready\n")),
        (&Method::GET | &Method::HEAD, ["readyz"]) => {
            let why = if node.leaving.is_cancelled() {
                "this node is draining"
            } else {
                "the tenants are not loaded yet"
            };
            Err(Problem::new(StatusCode::SERVICE_UNAVAILABLE, "not_ready", why))
        }
        (&Method::GET | &Method::HEAD, [name @ ""] | ["console", name]) => console::file(node, name),
        (&Method::GET, ["openapi.json"]) => {
            Ok(reply::typed("application/json", include_str!("openapi.json")))
        }
        (_, ["v1", ..]) => {
            authorize(node, &request)?;
            route_api(node, request).await
        }
        _ => Err(Problem::no_route()),
    }
}

/// All under `/v1`, once the token is checked.
async fn route_api(node: &Arc<Node>, request: Request<Incoming>) -> Result<Reply, Problem> {
    let segments: Vec<_> = request.uri().path().split('/').skip(2).collect();
    match (request.method(), segments.as_slice()) {
        (&Method::GET, ["context", id]) => context::get(node, id).await,
        (&Method::GET, ["events"]) => events::get(node, request.uri()),
        (&Method::GET, ["overview"]) => Ok(overview::get(node).await),
        (&Method::GET, ["explain"]) => explain::url(node, request.uri()).await,
        (&Method::GET, ["tenants", id, "context"]) => explain::tenant(node, id).await,
        (_, ["tenants", ..]) => Box::pin(tenants::route(node, request)).await,
        (&Method::DELETE, ["domains", domain]) => {
            Box::pin(domains::remove(node, domain, request.uri())).await
        }
        (&Method::POST, ["import"]) => import::post(node, request).await,
        (&Method::GET, ["export"]) => export::get(node, request.uri()).await,
        (_, ["context", _] | ["events" | "overview" | "explain" | "export"]) => Ok(reply::only("GET")),
        (_, ["domains", _]) => Ok(reply::only("DELETE")),
        (_, ["import"]) => Ok(reply::only("POST")),
        _ => Err(Problem::no_route()),
    }
}

fn authorize(node: &Node, request: &Request<Incoming>) -> Result<(), Problem> {
    let config = node.config();
    let token = config.admin.token().ok_or(Problem::new(
        StatusCode::NOT_FOUND,
        "not_found",
        "the API is off: set [admin] token",
    ))?;
    let offered =
        request.headers().get(header::AUTHORIZATION).and_then(|value| value.to_str().ok()?.split_once(' '));
    let offered = offered
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"))
        .map_or("", |(_, token)| token.trim());
    // Digests have one length, so the time taken does not tell the token's.
    let [offered, token] = [offered, token.expose()].map(|text| digest(&SHA256, text.as_bytes()));
    if offered.as_ref().ct_eq(token.as_ref()).into() {
        return Ok(());
    }
    Err(Problem::new(
        StatusCode::UNAUTHORIZED,
        "unauthorized",
        "send the admin token as `Authorization: Bearer TOKEN`",
    ))
}
