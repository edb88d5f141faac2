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

use std::{
    ops::ControlFlow::{self, Break, Continue},
    sync::Arc,
    time::Duration,
};

use arc_swap::ArcSwap;
use bytes::Bytes;
use http::{Method, StatusCode};
use http_body::Body;

#[cfg(any(test, fuzzing))]
pub(crate) use self::forwarding::Caller;
use self::visit::Visit;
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
use crate::{
    admission::hold::Holds,
    message::{Request, Response},
    registry::Registry,
    telemetry::{Metrics, Tally},
    tls::Acme,
    upstream::{self, ClientBody, Download, Outgoing, Pool, Upload},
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
    App(Response<Download>),
    /// A redirect of the proxy's own, or the answer to a certificate authority's challenge.
    Own(Response<Bytes>),
}

/// Why a request cannot go on yet. Afterwards it starts over, since the tenant, its domains and
/// the config may all have changed.
enum Wait {
    Hold,
    /// For a slot in its pool, this long at most.
    Turn(Duration),
}

impl Proxy {
    pub fn handle(
        self: Arc<Self>,
        mut head: Request,
        body: Option<ClientBody>,
        peer: Arc<Peer>,
    ) -> impl Future<Output = Response<ResponseBody>> {
        let mut pipeline = self.pipeline.load_full();
        let mut visit = Visit::begin(self, peer, &head, body.map(Upload::new));
        visit.span = pipeline.tracer.as_ref().map(|tracer| Box::new(tracer.begin(&head.headers)));
        async move {
            let result = loop {
                let wait = match serve(&pipeline, &mut visit, &mut head).await {
                    Ok(Continue(wait)) => wait,
                    Ok(Break(reply)) => break Ok(reply),
                    Err(refused) => break Err(refused),
                };
                if let Err(refused) = Box::pin(visit.sit_out(wait)).await {
                    break Err(refused);
                }
                pipeline = visit.proxy.pipeline.load_full();
            };
            visit.respond(&pipeline, &head, result)
        }
    }
}

async fn serve(
    pipeline: &Pipeline,
    visit: &mut Visit,
    head: &mut Request,
) -> Result<ControlFlow<Reply, Wait>, Refused> {
    let routing = &pipeline.routing;
    let caller = routing.identify(head, &visit.peer)?;
    visit.identified(&caller);
    pipeline.check_limits(&visit.peer, visit.upload.as_ref())?;
    if let Some(acme) = &visit.proxy.acme
        && let Some(token) = Acme::http_token(head.uri.path()).filter(|_| head.method == Method::GET)
        && let Some(answer) = Box::pin(acme.http_answer(&caller.authority.host(), token)).await
    {
        return Ok(Break(Reply::Own(Response::new(StatusCode::OK, answer.into()))));
    }
    if let Some(redirect) = pipeline.redirect_to_https(head, &caller) {
        return Ok(Break(Reply::Own(redirect)));
    }

    let outcome = routing.resolve(head, &caller, &visit.proxy.registry, &mut visit.route, |_, _, _| {}).await;
    visit.resolved();
    if let Some(welcome) = outcome? {
        visit.conceal_path();
        return Ok(Break(Reply::Own(welcome)));
    }
    if let Some(wait) = visit.admit(pipeline)? {
        return Ok(Continue(wait));
    }

    let pool = pipeline.pool_for(visit.route.tenant.as_ref())?;
    let booted = routing.boot(head, &caller, &visit.route).await?;
    visit.took_context(booted, pipeline);

    let is_tunnel = tunnel::is_requested(head) && visit.upload.is_none();
    routing.prepare(head, &caller, &visit.peer, &visit.route, visit.booted.as_ref())?;
    head.headers.append(forwarding::REQUEST_ID, &visit.request_id);
    visit.span.iter().for_each(|span| span.pass_on(&mut head.headers));
    if is_tunnel {
        tunnel::offer(&mut head.headers);
    }
    let response = forward(pipeline, pool, visit, head).await?;
    tunnel::check(is_tunnel, &response)?;
    Ok(Break(Reply::App(response)))
}

async fn forward(
    pipeline: &Pipeline,
    pool: &Pool,
    visit: &mut Visit,
    head: &mut Request,
) -> Result<Response<Download>, Refused> {
    let (limit, client_timeout) = (pipeline.limits.body_size.0, pipeline.limits.client_timeout.0);
    let body = match (&visit.upload, pool.settings.buffer_requests) {
        (None, _) => Outgoing::empty(),
        (Some(upload), Some(most)) if upload.size_hint().exact().is_none() => {
            let whole = Box::pin(Outgoing::buffered(upload, limit.min(most.0), client_timeout)).await?;
            head.headers.set("content-length", whole.size_hint().lower().to_string());
            head.headers.remove("trailer");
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
