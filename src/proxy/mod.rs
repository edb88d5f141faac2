//! A request's whole life: identify, resolve, admit, boot, forward, clear.

mod admit;
mod body;
mod caching;
mod errand;
mod explanation;
mod flights;
mod forwarding;
mod hygiene;
mod maintenance;
mod pages;
mod parking;
mod pipeline;
mod refusal;
mod routing;
mod tunnel;
mod visit;

use std::sync::Arc;

use arc_swap::ArcSwap;
use bytes::Bytes;
use http::{HeaderValue, Request, Response, header, request::Parts};
use hyper::body::{Body, Incoming};

#[cfg(any(test, fuzzing))]
pub(crate) use self::forwarding::Caller;
pub(crate) use self::{
    body::ResponseBody,
    errand::Errand,
    explanation::{Question, mask_header},
    flights::{Flights, spawn_supervised},
    forwarding::Peer,
    pages::escape_html,
    pipeline::{Extensions, Pipeline},
    refusal::{Refusal, Refused},
    routing::Routing,
};
use self::{tunnel::Tunnel, visit::Visit};
use crate::{
    admission::hold::Holds,
    registry::Registry,
    telemetry::{Metrics, Tally},
    tls::Acme,
    upstream::{self, Download, Outgoing, Pool, Upload},
};

/// One worker's view of the proxy.
pub(crate) struct Proxy {
    pub worker: usize,
    pub pipeline: Arc<ArcSwap<Pipeline>>,
    pub registry: Arc<Registry>,
    pub metrics: Arc<Metrics>,
    pub tally: Tally,
    pub flights: Flights,
    pub holds: Arc<Holds>,
    pub acme: Option<Arc<Acme>>,
}

/// What a request gets, short of a refusal.
enum Reply {
    App(Response<Download>, Option<Tunnel>),
    /// A redirect of the proxy's own.
    Own(Response<()>),
    /// The answer to an HTTP-01 challenge.
    Challenge(String),
}

impl Proxy {
    pub async fn handle(
        self: Arc<Self>,
        request: Request<Incoming>,
        peer: Arc<Peer>,
    ) -> Response<ResponseBody> {
        let mut pipeline = self.pipeline.load_full();
        let (head, body) = request.into_parts();
        let mut visit = Visit::begin(self, peer, &head, Upload::new(body));
        visit.span = pipeline.tracer.as_ref().map(|tracer| Box::new(tracer.begin(&head.headers)));
        let result = serve(&mut pipeline, &mut visit, head).await;
        visit.respond(&pipeline, result)
    }
}

async fn serve(pipeline: &mut Arc<Pipeline>, visit: &mut Visit, mut head: Parts) -> Result<Reply, Refused> {
    let routing = &pipeline.routing;
    let caller = routing.identify(&head, &visit.peer)?;
    visit.identified(&caller);
    pipeline.check_limits(&visit.peer, visit.upload.as_ref())?;
    if let Some(acme) = &visit.proxy.acme
        && let Some(token) = Acme::http_token(head.uri.path()).filter(|_| head.method == http::Method::GET)
        && let Some(answer) = Box::pin(acme.http_answer(&caller.authority.host(), token)).await
    {
        return Ok(Reply::Challenge(answer));
    }
    if let Some(redirect) = pipeline.redirect_to_https(&head, &caller) {
        return Ok(Reply::Own(redirect));
    }

    let outcome =
        routing.resolve(&head, &caller, &visit.proxy.registry, &mut visit.route, |_, _, _| {}).await;
    visit.resolved();
    if let Some(welcome) = outcome? {
        visit.conceal_path();
        return Ok(Reply::Own(welcome));
    }
    if parking::must_start_over(visit) {
        return parking::start_over(pipeline, visit, head).await;
    }
    let pool = pipeline.pool_for(visit.route.tenant.as_ref())?;
    if pipeline.shares.is_in_force
        && let Some(limit) = visit.admit(pipeline, pool)?
    {
        return admit::serve_in_turn(limit, pipeline, visit, head).await;
    }

    let booted = routing.boot(&head, &caller, &visit.route).await?;
    let context = visit.booted(booted, pipeline);

    let tunnel = Tunnel::requested(&mut head, visit.upload.is_some());
    routing.prepare(&mut head, &caller, &visit.route, context)?;
    head.headers.insert(forwarding::REQUEST_ID, visit.request_id.clone());
    visit.span.iter().for_each(|span| span.pass_on(&mut head.headers));
    if tunnel.is_some() {
        Tunnel::offer(&mut head.headers);
    }
    let response = forward(pipeline, pool, visit, &mut head).await?;
    let tunnel = Tunnel::accepted(tunnel, &response)?;
    Ok(Reply::App(response, tunnel))
}

async fn forward(
    pipeline: &Pipeline,
    pool: &Pool,
    visit: &mut Visit,
    head: &mut Parts,
) -> Result<Response<Download>, Refused> {
    let (limit, client_timeout) = (pipeline.limits.body_size.0, pipeline.limits.client_timeout.0);
    let body = match (&visit.upload, pool.settings.buffer_requests) {
        (None, _) => Outgoing::Whole(Bytes::new()),
        (Some(upload), Some(most)) if upload.size_hint().exact().is_none() => {
            let whole = Box::pin(Outgoing::buffered(upload, limit.min(most.0), client_timeout)).await?;
            head.headers.insert(header::CONTENT_LENGTH, HeaderValue::from(whole.size_hint().lower()));
            head.headers.remove(header::TRAILER);
            whole
        }
        (Some(upload), _) => {
            let reserved = pipeline.routing.reserved.clone();
            Outgoing::streamed(upload.clone(), limit, move |trailers| {
                reserved.clean_request_trailers(trailers);
            })
        }
    };

    visit.forwarding(pool);
    let (worker, retries) = (visit.proxy.worker, &visit.proxy.metrics.upstream_retries);
    let (response, lease) = upstream::send(pool, worker, head, body, client_timeout, retries).await?;
    visit.answered(lease);
    Ok(response)
}
