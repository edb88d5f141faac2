//! The stages that decide what the app will see. They touch no socket, so `explain` runs them too.

use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderName, HeaderValue, Method, Response, Uri, header, request::Parts};

use super::{
    Extensions, Peer, Refusal, Refused,
    forwarding::{self, Caller},
    hygiene::{self, Reserved},
    maintenance,
};
use crate::{
    bootstrap::{Booted, Chain, Site},
    config::{Config, ConfigError, DEFAULT_POOL, Network, Tenancy},
    registry::Registry,
    resolve::{Consulted, RequestHead, Resolution, Resolvers, Verdict},
    tenant::{Status, Tenant},
};

pub(crate) struct Routing {
    pub bootstrappers: Arc<Chain>,
    pub(super) resolvers: Resolvers,
    pub(super) reserved: Arc<Reserved>,
    tenancy: Tenancy,
    trusted_proxies: Vec<Network>,
    forwarded_host: bool,
    pools: Vec<String>,
}

/// What resolution found, which is kept for the log even if the request is then refused.
#[derive(Default)]
pub(crate) struct Route {
    pub tenant: Option<Tenant>,
    pub resolved_by: Option<&'static str>,
    pub(super) consulted: Consulted,
    strip: usize,
}

/// A request taken up to the point where it would be sent.
pub(crate) struct Rehearsal {
    pub route: Route,
    /// The pool's name, the head as the app would get it, and the live context of a tenant.
    pub outcome: Result<(String, Parts, Option<Booted>), Refused>,
}

impl Routing {
    pub fn compile(config: &Config, extensions: &Extensions) -> Result<Self, ConfigError> {
        let resolvers = Resolvers::compile(config, &extensions.resolvers)?;
        let bootstrappers = Chain::compile(config, &extensions.bootstrappers)?;
        Ok(Self {
            reserved: Arc::new(Reserved::new(bootstrappers.headers(), resolvers.selector_headers())),
            resolvers,
            bootstrappers: Arc::new(bootstrappers),
            tenancy: config.tenancy.clone(),
            trusted_proxies: config.server.trusted_proxies.clone(),
            forwarded_host: config.server.forwarded_host,
            pools: config.upstreams.keys().cloned().collect(),
        })
    }

    /// Runs the stages in the order that a real request does.
    pub async fn rehearse(
        &self,
        mut head: Parts,
        peer: &Peer,
        registry: &Registry,
        observe: impl FnMut(usize, &'static str, &Verdict) + Send,
    ) -> Rehearsal {
        let mut route = Route::default();
        let outcome = async {
            let caller = self.identify(&head, peer)?;
            self.resolve(&head, &caller, registry, &mut route, observe).await?;
            let pool = self.pool_name(route.tenant.as_ref());
            let pool =
                self.pools.iter().find(|name| *name == pool).ok_or_else(|| Self::unknown_pool(pool))?;
            let booted = self.boot(&head, &caller, &route).await?;
            let mut own = booted.as_ref().map(Booted::copy_headers).unwrap_or_default();
            self.prepare(&mut head, caller, &route, &mut own)?;
            head.headers.extend(own);
            Ok((pool.clone(), head, booted))
        };
        Rehearsal { outcome: outcome.await, route }
    }

    pub fn trusts(&self, address: std::net::IpAddr) -> bool {
        Network::any_holds(&self.trusted_proxies, address)
    }

    pub(super) fn identify(&self, head: &Parts, peer: &Peer) -> Result<Caller, Refused> {
        // TRACE would echo the context to the client, and CONNECT would tunnel past all cleaning.
        if matches!(head.method, Method::TRACE | Method::CONNECT) {
            return Err(Refusal::BadRequest.saying("TRACE and CONNECT are not served"));
        }
        if !hygiene::is_plainly_framed(&head.headers) {
            return Err(Refusal::BadRequest.saying("the only transfer coding served is chunked"));
        }
        Caller::identify(head, peer, &self.trusted_proxies, self.forwarded_host)
    }

    /// Fills in `route`, and refuses unless the request may go on. A response is the welcome for
    /// someone who knows a tenant's maintenance secret.
    pub(super) async fn resolve(
        &self,
        head: &Parts,
        caller: &Caller,
        registry: &Registry,
        route: &mut Route,
        mut observe: impl FnMut(usize, &'static str, &Verdict) + Send,
    ) -> Result<Option<Response<Bytes>>, Refused> {
        let host = caller.authority.host();
        let request = RequestHead { parts: head, host: &host, client: caller.client };
        let mut resolution = self.resolvers.resolve(&request, registry, &mut observe).await;
        let mut is_current = true;
        // Sign-up commits and redirects at once, so the name may be newer than the registry. Most
        // often the read that is under way brings it; only a later one can show that it does not exist.
        for is_first in [true, false] {
            if !is_miss(&resolution.verdict) {
                break;
            }
            let version = resolution.version;
            let has_changed = move || registry.index().version() != version;
            is_current = Box::pin(registry.catch_up.join_unless(|| is_first && has_changed())).await;
            if !has_changed() {
                break;
            }
            resolution = Box::pin(self.resolvers.resolve(&request, registry, &mut observe)).await;
            if is_current {
                break;
            }
        }
        let Resolution { verdict, by, strip, consulted, .. } = resolution;
        *route = Route { tenant: None, resolved_by: by, consulted, strip };
        match verdict {
            Verdict::Tenant(tenant) => {
                let tenant = route.tenant.insert(tenant);
                match tenant.status() {
                    Status::Maintenance => maintenance::admit(tenant, head, caller, strip),
                    status => Refusal::of_status(status).map_or(Ok(None), |refusal| Err(refusal.into())),
                }
            }
            Verdict::Malformed(why) => Err(Refusal::BadRequest.saying(why)),
            Verdict::Failed(why) => Err(Refusal::BootstrapFailed.because(why)),
            Verdict::Contested(why) => Err(Refusal::TenantNotFound.because(why)),
            Verdict::Nothing | Verdict::UnknownHost if self.is_public(head, &host) => Ok(None),
            Verdict::Nothing if registry.index().is_central(&host) => Ok(None),
            _ if !is_current => Err(Refusal::LandlordUnavailable.into()),
            Verdict::Unknown(_) => Err(Refusal::TenantNotFound.into()),
            _ if self.tenancy.strict => Err(Refusal::TenantMissing.into()),
            _ => Ok(None),
        }
    }

    pub(super) fn pool_name<'a>(&'a self, tenant: Option<&'a Tenant>) -> &'a str {
        tenant.map_or(&self.tenancy.central_upstream, |tenant| tenant.upstream().unwrap_or(DEFAULT_POOL))
    }

    pub(super) fn unknown_pool(name: &str) -> Refused {
        Refusal::UpstreamUnavailable
            .because(format!("the tenant's upstream {name:?} is no pool in the config"))
    }

    pub(super) async fn boot(
        &self,
        head: &Parts,
        caller: &Caller,
        route: &Route,
    ) -> Result<Option<Booted>, Refused> {
        let Some(tenant) = &route.tenant else {
            return Ok(None);
        };
        let host = caller.authority.host();
        let by_path = route.resolved_by == Some("path") && self.tenancy.is_central(&host);
        let path = head.uri.path();
        let site = Site {
            https: caller.https,
            host: if by_path || route.resolved_by == Some("host") { &host } else { "" },
            port: caller.authority.port(),
            prefix: if by_path { path.get(..=tenant.id_bytes().len()).unwrap_or_default() } else { "" },
        };
        let booted = self.bootstrappers.boot(tenant, Some(site)).await;
        booted.map(Some).map_err(|why| Refusal::BootstrapFailed.because(why))
    }

    /// Removes from the client's head all that is the proxy's to say, and adds to `own` who is calling.
    pub(super) fn prepare(
        &self,
        head: &mut Parts,
        caller: Caller,
        route: &Route,
        own: &mut Vec<(HeaderName, HeaderValue)>,
    ) -> Result<(), Refused> {
        self.reserved.clean_request(head, caller.is_proxy);
        if let Some(binding) = &self.bootstrappers.cookie_binding {
            binding.unseal(&mut head.headers, route.tenant.as_ref());
        }
        if route.strip > 0 || head.uri.authority().is_some() {
            to_origin_form(head, route.strip)
                .map_err(|_| Refusal::BadRequest.saying("the request's target is not valid"))?;
        }
        caller.stamp(&mut head.headers, own);
        Ok(())
    }

    fn is_public(&self, head: &Parts, host: &str) -> bool {
        let is_preflight = head.method == Method::OPTIONS
            && head.headers.contains_key(header::ORIGIN)
            && head.headers.contains_key(header::ACCESS_CONTROL_REQUEST_METHOD);
        is_preflight
            || self.tenancy.is_central(host)
            || self.tenancy.public_paths.iter().any(|prefix| prefix.covers(head.uri.path()))
    }
}

fn is_miss(verdict: &Verdict) -> bool {
    match verdict {
        Verdict::Tenant(tenant) => tenant.status() == Status::Pending,
        verdict => matches!(verdict, Verdict::Unknown(_) | Verdict::UnknownHost),
    }
}

/// Leaves path and query alone as the target, less the first `strip` bytes, which the app is told.
fn to_origin_form(head: &mut Parts, strip: usize) -> Result<(), http::Error> {
    let Some(target) = head.uri.path_and_query().cloned() else {
        head.uri = Uri::from_static("/");
        return Ok(());
    };
    let (prefix, rest) = target.as_str().split_at(strip);
    if strip > 0 {
        head.headers.insert(forwarding::PREFIX, prefix.try_into()?);
    }
    head.uri = match rest.as_bytes().first() {
        Some(b'/' | b'*') if strip == 0 => target.into(),
        Some(b'/') => rest.try_into()?,
        _ => format!("/{rest}").try_into()?,
    };
    Ok(())
}
