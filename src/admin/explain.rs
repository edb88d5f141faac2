//! What a request or a tenant would get, with secrets masked: `/v1/explain` and `/v1/tenants/{id}/context`.

use http::Uri;
use percent_encoding::percent_decode_str;

use super::{
    context, input,
    reply::{self, Problem, Reply},
};
use crate::{
    proxy::{Question, Refusal, mask_header},
    server::Node,
};

pub(super) async fn url(node: &Node, uri: &Uri) -> Result<Reply, Problem> {
    let query = input::query(uri, &["url", "method", "from", "headers"])?;
    let (given, bad) = (|name| query.get(name).map(String::as_str), Problem::bad_request);
    let headers = given("headers").unwrap_or_default().lines().filter(|line| !line.trim().is_empty());
    let headers: Option<_> = headers.map(|line| Question::parse_header(line.trim())).collect();
    let (method, from) = (given("method").unwrap_or("GET"), given("from").unwrap_or("127.0.0.1"));
    let question = Question {
        url: given("url").ok_or_else(|| bad("give the `url` to explain"))?.to_owned(),
        method: method.parse().map_err(|_| bad("`method` must be an HTTP method, such as GET"))?,
        client: from.parse().map_err(|_| bad("`from` must be an IP address"))?,
        headers: headers.ok_or_else(|| bad("write each header on a line of its own, as `Name: value`"))?,
    };
    let explanation = node.pipeline().routing.explain(question, &node.registry, false).await;
    Ok(reply::json(&serde_json::json!(explanation.map_err(Problem::bad_request)?)))
}

/// Nothing runs for the tenant, so its status does not matter and no event is emitted.
pub(super) async fn tenant(node: &Node, id: &str) -> Result<Reply, Problem> {
    let tenant = context::find(node, &percent_decode_str(id).decode_utf8_lossy()).await?;
    let booted = node.pipeline().routing.bootstrappers.boot(&tenant, None).await;
    let booted = booted.map_err(|why| Refusal::BootstrapFailed.because(why))?;
    Ok(reply::json(&booted.context().iter().map(|(name, value)| (name, mask_header(name, value))).collect()))
}
