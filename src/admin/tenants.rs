//! `/v1/tenants`. Reads come from this node's memory, and writes go to the landlord.

use std::{sync::Arc, time::Duration};

use http::{HeaderValue, Method, Request, StatusCode, Uri, header};
use hyper::body::Incoming;
use percent_encoding::percent_decode_str;
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::{Value, json};
use tokio::{sync::Semaphore, time::timeout};

use super::{
    input,
    reply::{self, Problem, Reply},
};
use crate::{
    fleet::tenants::{self, Failure, Filter, Switch, Tenants, view},
    server::Node,
    tenant::{Domain, Maintenance, Tenant, TenantId},
};

const PAGE: usize = 50;
const MAX_PAGE: usize = 1000;
const WRITE_TIMEOUT: Duration = Duration::from_secs(40);

/// Each write holds a connection to the landlord.
static WRITES: Semaphore = Semaphore::const_new(8);
/// A listing visits every tenant, and must leave the cores to the proxy.
static LISTINGS: Semaphore = Semaphore::const_new(1);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct NewDomain {
    domain: Domain,
    #[serde(default)]
    primary: bool,
}

pub(super) async fn route(node: &Arc<Node>, request: Request<Incoming>) -> Result<Reply, Problem> {
    let (head, body) = request.into_parts();
    let path: Vec<_> =
        head.uri.path().split('/').skip(3).map(|part| percent_decode_str(part).decode_utf8_lossy()).collect();
    let path: Vec<&str> = path.iter().map(AsRef::as_ref).collect();
    if !matches!((&head.method, &*path), (&Method::GET, []) | (&Method::DELETE, [_])) {
        input::query(&head.uri, &[])?;
    }
    let switch = async |id, switch| write(node, open(node)?.switch(id, switch)).await;
    let tenant = match (head.method, &*path) {
        (Method::GET, []) => return list(node, &head.uri).await,
        (Method::POST, []) => return create(node, input::body(body).await?).await,
        (Method::GET, [id]) => return show(node, id).await,
        (Method::DELETE, [id]) => return delete(node, id, &head.uri).await,
        (Method::PATCH, [id]) => {
            let edit = parse(input::body(body).await?)?;
            write(node, open(node)?.update(id, edit)).await?
        }
        (Method::POST, [id, "suspend"]) => switch(*id, Switch::Suspend).await?,
        (Method::POST, [id, "resume"]) => switch(*id, Switch::Resume).await?,
        (Method::POST, [id, "down"]) => {
            switch(*id, Switch::Down(maintenance(input::body(body).await?)?)).await?
        }
        (Method::POST, [id, "up"]) => switch(*id, Switch::Up).await?,
        (Method::POST, [id, "domains"]) => {
            let NewDomain { domain, primary } = parse(input::body(body).await?)?;
            write(node, open(node)?.add_domain(id, &domain, primary)).await?
        }
        (Method::DELETE, [id, "domains", domain]) => {
            let domain = domain.parse().map_err(Failure::NoDomain)?;
            write(node, open(node)?.remove_domain(id, &domain)).await?
        }
        (_, []) => return Ok(reply::only("GET, POST")),
        (_, [_]) => return Ok(reply::only("GET, PATCH, DELETE")),
        (_, [_, "suspend" | "resume" | "down" | "up" | "domains"]) => return Ok(reply::only("POST")),
        (_, [_, "domains", _]) => return Ok(reply::only("DELETE")),
        _ => return Err(Problem::new(StatusCode::NOT_FOUND, "not_found", "there is no such route")),
    };
    Ok(reply::json(&view(&tenant, false)))
}

async fn list(node: &Arc<Node>, uri: &Uri) -> Result<Reply, Problem> {
    let mut query = input::query(uri, &["search", "status", "after", "limit"])?;
    let limit = query.get("limit").map_or(Ok(PAGE), |limit| limit.parse());
    let Ok(limit @ 1..=MAX_PAGE) = limit else {
        return Err(Problem::bad_request(format!("limit is a number from 1 to {MAX_PAGE}")));
    };
    let status =
        query.get("status").map(|status| status.parse()).transpose().map_err(Problem::bad_request)?;
    let filter =
        Filter { search: query.remove("search"), status, after: query.remove("after"), limit: Some(limit) };
    catch_up(node).await?;

    let (turn, node) = (LISTINGS.acquire().await, node.clone());
    let page = tokio::task::spawn_blocking(move || {
        let (_turn, index) = (turn, Arc::clone(&node.registry.index()));
        let page = filter.page(&index);
        json!({
            "tenants": page.tenants.iter().map(|tenant| view(tenant, false)).collect::<Vec<_>>(),
            "total": page.total,
            "next": page.tenants.last().filter(|_| page.has_more).map(|last| last.id()),
        })
    });
    Ok(reply::json(&page.await?))
}

async fn show(node: &Node, id: &str) -> Result<Reply, Problem> {
    let tenant = find(node, id).await?;
    Ok(reply::json(&view(&tenant, false)))
}

async fn create(node: &Arc<Node>, mut body: Value) -> Result<Reply, Problem> {
    #[derive(Deserialize)]
    struct New {
        id: TenantId,
    }
    let New { id } = parse(body.clone())?;
    body.as_object_mut().map(|fields| fields.remove("id"));
    let edit = parse(body)?;
    let tenant = write(node, open(node)?.create(&id, edit)).await?;

    let mut reply = reply::json(&view(&tenant, false));
    *reply.status_mut() = StatusCode::CREATED;
    reply
        .headers_mut()
        .extend(HeaderValue::try_from(format!("/v1/tenants/{id}")).map(|url| (header::LOCATION, url)));
    Ok(reply)
}

async fn delete(node: &Arc<Node>, id: &str, uri: &Uri) -> Result<Reply, Problem> {
    input::query(uri, &[])?;
    write(node, open(node)?.delete(id)).await?;
    Ok(reply::empty())
}

/// Stored settings may hold other keys; in a request, one is a misspelt bypass.
fn maintenance(body: Value) -> Result<Maintenance, Failure> {
    const KEYS: [&str; 5] = ["message", "retry_after", "allow_ips", "allow_paths", "secret"];
    match body.as_object().and_then(|fields| fields.keys().find(|key| !KEYS.contains(&key.as_str()))) {
        Some(key) => Err(Failure::Invalid(format!("unknown field: {}", crate::config::nearest(key, &KEYS)))),
        None => parse(body),
    }
}

fn parse<T: DeserializeOwned>(body: Value) -> Result<T, Failure> {
    tenants::from_json(body).map_err(Failure::Invalid)
}

async fn find(node: &Node, id: &str) -> Result<Tenant, Failure> {
    let is_current = catch_up(node).await?;
    match tenants::find_in(&node.registry.index(), id) {
        Err(_) if !is_current => Err(Failure::Landlord("the landlord is not answering".into())),
        found => found,
    }
}

/// Brings in what other nodes have written. False in an outage, when the last copy must do.
async fn catch_up(node: &Node) -> Result<bool, Failure> {
    let is_current = node.registry.catch_up.join().await;
    let is_loaded = node.registry.index().is_loaded();
    is_loaded.then_some(is_current).ok_or_else(|| Failure::Landlord("the tenants are not loaded yet".into()))
}

/// The landlord is the one that this node follows, which a reload does not change.
fn open(node: &Node) -> Result<Tenants, Failure> {
    let chain = node.pipeline().routing.bootstrappers.clone();
    Ok(Tenants::open(node.first_config.clone(), chain)?.under(node.config()))
}

/// Returns once this node serves the change.
async fn write<T>(node: &Node, change: impl Future<Output = Result<T, Failure>>) -> Result<T, Failure> {
    let in_turn = async {
        let _turn = WRITES.acquire().await;
        change.await
    };
    let late =
        |_| Failure::Landlord("the landlord did not answer in time: look whether the change was made".into());
    let changed = timeout(WRITE_TIMEOUT, in_turn).await.map_err(late)??;
    node.registry.catch_up.join().await;
    Ok(changed)
}
