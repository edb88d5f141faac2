//! `tenantry demo`: the real proxy, with sample tenants and an app that shows what it receives.

use std::{convert::Infallible, fmt::Write, path::Path};

use bytes::Bytes;
use http::{Request, Response, header};
use http_body_util::Full;
use hyper::{body::Incoming, server::conn::http1, service::service_fn};
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;

use super::{Invocation, print};
use crate::{
    admin,
    config::{Config, Listen},
    proxy::escape_html,
    server::{Server, accept},
};

#[derive(clap::Args)]
pub(super) struct Arguments {
    /// The address to serve on
    #[arg(long, default_value = "127.0.0.1:8080", value_name = "ADDR")]
    listen: Listen,
}

pub(super) async fn run(arguments: Arguments, invocation: &Invocation) -> anyhow::Result<()> {
    let app = TcpListener::bind("127.0.0.1:0").await?;
    let text = include_str!("demo.toml")
        .replace("LISTEN", &arguments.listen.0.to_string())
        .replace("APP", &app.local_addr()?.to_string());
    let server = Server::bind(
        Config::parse(Path::new("the demo's config"), &text)?,
        invocation.extensions.clone(),
        false,
    )
    .await;
    let server =
        server.map_err(|error| error.context("cannot start the demo; --listen takes another address"))?;
    tokio::spawn(async move {
        loop {
            let (stream, _) = accept(&app).await;
            let service = service_fn(async |request| Ok::<_, Infallible>(show_context(&request)));
            tokio::spawn(http1::Builder::new().serve_connection(TokioIo::new(stream), service));
        }
    });
    let port = server.address()?.port();
    print(format_args!(
        "Open these in a browser, or with curl, to see what the app receives:

  http://acme.localhost:{port}/       a tenant, by its subdomain
  http://globex.localhost:{port}/     another, with a database server of its own
  http://initech.localhost:{port}/    a suspended tenant
  http://localhost:{port}/            the central site, with no tenant
  curl -H 'X-Tenant-ID: acme' http://localhost:{port}/

Each request's events appear below. Ctrl-C stops the demo.
"
    ))?;
    server.run(admin::serve).await
}

fn show_context(request: &Request<Incoming>) -> Response<Full<Bytes>> {
    let text = |name| request.headers().get(name).map(|value| String::from_utf8_lossy(value.as_bytes()));
    let title = text("x-tenant-name").map_or("The central site: no tenant, so no context".into(), |name| {
        format!("The app is serving {name}")
    });
    let mut lines = String::new();
    for name in request.headers().keys().filter(|name| name.as_str().starts_with("x-tenant-")) {
        // Writing to a string cannot fail.
        let _ = writeln!(lines, "{name}: {}", text(name.as_str()).unwrap_or_default());
    }
    let (content_type, body) = if text("accept").is_some_and(|accept| accept.contains("text/html")) {
        let page = include_str!("demo.html")
            .replace("{title}", &escape_html(&title))
            .replace("{lines}", &escape_html(&lines));
        (
            "text/html; charset=utf-8",
            page.replace(
                "{port}",
                &escape_html(text("host").unwrap_or_default().rsplit(':').next().unwrap_or_default()),
            ),
        )
    } else {
        ("text/plain; charset=utf-8", format!("{title}\n{lines}"))
    };
    let mut response = Response::new(Full::from(body));
    response.headers_mut().insert(header::CONTENT_TYPE, header::HeaderValue::from_static(content_type));
    response
}
