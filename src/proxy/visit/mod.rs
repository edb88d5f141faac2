//! The guard that owns a request's end. However that comes, dropping it clears the bootstrappers,
//! emits the last event, counts the request and writes its log line.

mod record;

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use http::{HeaderName, HeaderValue, Method, Response, Uri, Version, header, request::Parts};

use super::{
    Peer, Pipeline, Proxy, Refused, Reply, ResponseBody, caching,
    flights::Flight,
    forwarding::{self, Caller},
    routing::Route,
};
use crate::{
    admission::Permit,
    bootstrap::Booted,
    resolve::Authority,
    telemetry::{Span, diagnostics::Throttle},
    tenant::Status,
    upstream::{Download, Lease, Pool, Upload},
};

/// nginx's status for a client that left before the response began.
const CLIENT_LEFT: u16 = 499;

pub(super) struct Visit {
    pub proxy: Arc<Proxy>,
    pub peer: Arc<Peer>,
    pub request_id: HeaderValue,
    pub route: Route,
    pub upload: Option<Upload>,
    pub lease: Option<Lease>,
    pub permit: Option<Permit>,
    pub has_paid: bool,
    pub bytes: u64,
    /// Whether the response's last byte has been handed over.
    pub is_answered: bool,
    /// How long the response may wait for the client, and for the app.
    pub patience: (Duration, Duration),
    pub flight: Option<Flight>,
    pub span: Option<Box<Span>>,
    booted: Option<Booted>,
    method: Method,
    /// `None` where the path is a secret.
    uri: Option<Uri>,
    version: Version,

    caller: Option<(Authority, std::net::IpAddr)>,
    pub started: Instant,
    forwarded: Option<Instant>,
    responded: Option<Instant>,
    status: u16,
    refused: Option<Refused>,
}

impl Visit {
    pub fn begin(proxy: Arc<Proxy>, peer: Arc<Peer>, head: &Parts, upload: Option<Upload>) -> Box<Self> {
        Box::new(Self {
            proxy,
            peer,
            request_id: forwarding::request_id(&head.headers),
            route: Route::default(),
            lease: None,
            permit: None,
            has_paid: false,
            bytes: 0,
            is_answered: false,
            patience: (Duration::ZERO, Duration::ZERO),
            flight: None,
            span: None,
            booted: None,
            method: head.method.clone(),
            uri: Some(head.uri.clone()),
            version: head.version,

            caller: None,
            upload,
            started: Instant::now(),
            forwarded: None,
            responded: None,
            status: CLIENT_LEFT,
            refused: None,
        })
    }

    pub fn identified(&mut self, caller: &Caller) {
        self.caller = Some((caller.authority.clone(), caller.client));
    }

    /// Enters the request in its worker's flights, as the calling task's.
    pub fn resolved(&mut self) {
        // The new entry comes before the old one goes, or a hold could miss both.
        let entered = self.proxy.flights.enter(self.route.tenant.as_ref());
        std::mem::replace(&mut self.flight, entered).inspect(|flight| self.proxy.flights.leave(flight));
    }

    pub fn conceal_path(&mut self) {
        self.uri = None;
    }

    /// Takes over the live context, and returns its headers.
    pub fn booted(&mut self, booted: Option<Booted>, pipeline: &Pipeline) -> Vec<(HeaderName, HeaderValue)> {
        let (Some(booted), Some(by)) = (booted, self.route.resolved_by) else {
            return Vec::new();
        };
        pipeline.events.context_opened(
            booted.context().tenant(),
            pipeline.routing.bootstrappers.kinds(),
            by,
            Some(&self.request_id),
        );
        self.booted.insert(booted).take_headers()
    }

    pub fn forwarding(&mut self, pool: &Pool) {
        self.patience.1 = pool.settings.stream_timeout.0;
        self.forwarded = Some(Instant::now());
    }

    pub fn answered(&mut self, lease: Lease) {
        self.lease = Some(lease);
    }

    /// The one place where a result becomes a response. From here on the body holds the guard.
    pub fn respond(
        mut self: Box<Self>,
        pipeline: &Pipeline,
        request: &Parts,
        result: Result<Reply, Refused>,
    ) -> Response<ResponseBody> {
        let routing = &pipeline.routing;
        self.responded = Some(Instant::now());
        self.patience.0 = pipeline.limits.client_timeout.0;
        let is_from_app = matches!(result, Ok(Reply::App(..)));
        let (mut head, source, tunnel) = match result {
            Ok(Reply::App(response, tunnel)) => {
                let (mut head, body) = response.into_parts();
                routing.reserved.clean_response(&mut head.headers);
                if let Some(binding) = &routing.bootstrappers.cookie_binding {
                    binding.seal(&mut head.headers, self.route.tenant.as_ref());
                }
                (head, body, tunnel)
            }
            Ok(Reply::Own(response)) => {
                let (head, body) = response.into_parts();
                (head, Download::Whole(body), None)
            }
            Err(refused) => {
                let is_browser = request
                    .headers
                    .get(header::ACCEPT)
                    .is_some_and(|accept| accept.as_bytes().windows(9).any(|word| word == b"text/html"));
                let (head, page) = pipeline
                    .pages
                    .render(&refused, self.request_id.to_str().unwrap_or_default(), is_browser)
                    .into_parts();
                self.refused = Some(refused);
                (head, Download::Whole(if self.method == Method::HEAD { Bytes::new() } else { page }), None)
            }
        };
        // What a bypass of maintenance shows is for that client alone.
        let is_bypass =
            self.route.tenant.as_ref().is_some_and(|tenant| tenant.status() == Status::Maintenance);
        if (routing.resolvers.add_vary(self.route.consulted, &mut head.headers) || is_bypass) && is_from_app {
            caching::make_private(&mut head.headers);
        }
        head.headers.entry(forwarding::REQUEST_ID).or_insert_with(|| self.request_id.clone());
        head.version = Version::HTTP_11;
        self.status = head.status.as_u16();
        if self.must_close() {
            head.headers.insert(header::CONNECTION, HeaderValue::from_static("close"));
        }
        self.downloading(&head.headers, &source);
        let body = match tunnel {
            Some(tunnel) => tunnel.open(&mut head, source, self),
            None => ResponseBody::new(source, self),
        };
        Response::from_parts(head, body)
    }

    /// An HTTP/1 connection is kept only if it is known where the next request starts.
    fn must_close(&self) -> bool {
        let is_read = self.upload.as_ref().is_none_or(Upload::is_complete);
        self.version != Version::HTTP_2 && (!is_read || self.peer.is_surplus)
    }
}

impl Drop for Visit {
    fn drop(&mut self) {
        static REPORTS: Throttle = Throttle::new();

        if let Some(upload) = &self.upload {
            upload.end(self.is_answered && self.version == Version::HTTP_2);
        }
        let (pipeline, tenant) = (self.proxy.pipeline.load(), self.route.tenant.as_ref());
        if let (Some(booted), Some(tenant)) = (self.booted.take(), tenant) {
            drop(booted);
            pipeline.events.context_cleared(tenant, Some(&self.request_id));
        }
        self.proxy.tally.count(
            self.status,
            self.responded.unwrap_or_else(Instant::now) - self.started,
            tenant,
        );
        if let Some(Refused(refused)) = &self.refused {
            let code = refused.refusal.code();
            self.proxy.metrics.refusals.with_label_values(&[code]).inc();
            if let Some(cause) = refused.cause.as_ref().filter(|_| REPORTS.allows()) {
                log::warn!(
                    "{code}{}: {cause}",
                    tenant.map(|tenant| format!(" for tenant {}", tenant.id())).unwrap_or_default()
                );
            }
        }
        self.log(&pipeline);
        match &self.flight {
            Some(flight) if self.forwarded.is_some() && self.lease.is_none() && !self.method.is_safe() => {
                self.proxy.flights.abandon(flight, pipeline.hold.grace.0);
            }
            Some(flight) => self.proxy.flights.leave(flight),
            None => {}
        }
    }
}
