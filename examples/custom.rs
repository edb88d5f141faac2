//! tenantry with a resolver, a bootstrapper and an event listener of your own.

use std::{collections::HashMap, process::ExitCode};

use serde::Deserialize;
use tenantry::{
    Bootstrapper, BoxError, Context, Event, Listener, RequestHead, Resolver, Tenantry, http::HeaderName,
};

fn main() -> ExitCode {
    tenantry().main()
}

fn tenantry() -> Tenantry {
    Tenantry::new()
        .resolver("api-key", Ok::<ApiKey, _>)
        .bootstrapper("mailer", Ok::<Mailer, _>)
        .listener("greeter", Ok::<Greeter, _>)
}

/// Finds the tenant that an API key belongs to.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ApiKey {
    keys: HashMap<String, String>,
}

impl Resolver for ApiKey {
    async fn resolve(&self, request: &RequestHead<'_>) -> Result<Option<String>, BoxError> {
        let key = request.headers().get("x-api-key").and_then(|key| key.to_str().ok());
        Ok(key.and_then(|key| self.keys.get(key)).cloned())
    }

    fn vary(&self) -> Vec<HeaderName> {
        vec![HeaderName::from_static("x-api-key")]
    }
}

/// Gives each tenant a sender address: its own, or one under the operator's domain.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Mailer {
    domain: String,
}

impl Bootstrapper for Mailer {
    fn headers(&self) -> Vec<HeaderName> {
        vec![HeaderName::from_static("x-tenant-sender")]
    }

    async fn boot(&self, context: &mut Context) -> Result<(), BoxError> {
        let sender = match context.tenant().setting("sender") {
            Some(own) => own.as_str().ok_or("settings.sender must be text")?.to_owned(),
            None => format!("{}@{}", context.tenant().id(), self.domain),
        };
        context.set("x-tenant-sender", &sender)
    }
}

/// Notes each new tenant.
#[derive(Deserialize)]
struct Greeter {}

impl Listener for Greeter {
    fn on_event(&mut self, event: &Event) {
        if event.name() == "tenant_created" {
            println!("Welcome, {}", event.tenant().name());
        }
    }
}

#[cfg(test)]
mod tests {
    use tenantry::{http::Request, testing::Chain};

    const CONFIG: &str = r#"
        upstreams.default.servers = ["http://127.0.0.1:3000"]
        resolvers = [{ type = "api-key", keys = { k1 = "acme" } }]
        bootstrappers = [{ type = "mailer", domain = "mail.example.test" }]
        tenants = [{ id = "acme" }]
    "#;

    #[tokio::test]
    async fn a_key_finds_its_tenant_and_its_sender() {
        let chain = Chain::new(&super::tenantry(), CONFIG).unwrap();
        let with_key = |key| Request::get("http://api.test/").header("x-api-key", key).body(()).unwrap();
        assert_eq!(
            chain.send(with_key("k1")).await.unwrap().headers()["x-tenant-sender"],
            "acme@mail.example.test"
        );
        assert_eq!(chain.send(with_key("k2")).await.unwrap_err(), "tenant_missing");
    }
}
