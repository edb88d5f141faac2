//! A user's own resolvers, bootstrappers and listeners.

use std::{
    process::Command,
    sync::{Arc, Mutex},
};

use serde::Deserialize;
use tenantry::{
    Bootstrapper, BoxError, Context, Tenantry,
    http::{HeaderName, Request},
    testing::Chain,
};

use crate::harness::{Project, Proxy, RUNTIME, Ran};

#[derive(Deserialize)]
struct Options {
    name: String,
}

struct Step(String, Arc<Mutex<Vec<String>>>);

impl Bootstrapper for Step {
    fn headers(&self) -> Vec<HeaderName> {
        Vec::new()
    }

    async fn boot(&self, context: &mut Context) -> Result<(), BoxError> {
        tokio::task::yield_now().await;
        if self.0 == context.tenant().id() {
            context.set("x-undeclared", "1")?;
        }
        self.1.lock().unwrap().push(format!("boot {}", self.0));
        Ok(())
    }

    fn clear(&self, _: &Context) {
        self.1.lock().unwrap().push(format!("clear {}", self.0));
    }
}

#[test]
fn exactly_the_bootstrappers_that_booted_are_cleared_in_reverse() {
    let journal = Arc::new(Mutex::new(Vec::new()));
    let shared = journal.clone();
    let tenantry =
        Tenantry::new().bootstrapper("step", move |options: Options| Ok(Step(options.name, shared.clone())));
    let config = r#"
        upstreams.default.servers = ["http://127.0.0.1:3000"]
        tenancy.base_domains = ["test"]
        bootstrappers = [{ type = "step", name = "a" }, { type = "step", name = "b" }, { type = "step", name = "c" }]
        tenants = [{ id = "acme" }, { id = "a" }, { id = "c" }]
    "#;
    let chain = Chain::new(&tenantry, config).unwrap();
    for (id, refusal, steps) in [
        ("acme", None, "boot a, boot b, boot c, clear c, clear b, clear a"),
        ("c", Some("bootstrap_failed"), "boot a, boot b, clear b, clear a"),
        ("a", Some("bootstrap_failed"), ""),
    ] {
        let request = Request::get(format!("http://{id}.test/")).body(()).unwrap();
        assert_eq!(RUNTIME.block_on(chain.send(request)).err(), refusal);
        assert_eq!(std::mem::take(&mut *journal.lock().unwrap()).join(", "), steps);
    }
}

#[test]
fn the_example_is_the_whole_command_with_its_own_types() {
    let mut build = Command::new(env!("CARGO"));
    // Build scripts watch the variables that cargo gives a test, and everything would be built again.
    for (name, _) in std::env::vars()
        .filter(|(name, _)| name.starts_with("CARGO_PKG") || name.starts_with("CARGO_MANIFEST"))
    {
        build.env_remove(name);
    }
    assert!(build.args(["build", "-q", "--example", "custom"]).status().unwrap().success());
    let config = |tenants: &str| {
        format!(
            r#"resolvers = [{{ type = "api-key", keys = {{ k1 = "acme" }} }}]
               bootstrappers = [{{ type = "mailer", domain = "mail.test" }}]
               events.sinks = [{{ type = "greeter" }}]
               tenants = [{tenants}]"#
        )
    };
    let project = Project::new(&config(""));
    let custom = |arguments: &[&str]| {
        let mut command = Command::new(
            std::path::Path::new(env!("CARGO_BIN_EXE_tenantry")).with_file_name("examples/custom"),
        );
        command.args(arguments).current_dir(project.path(""));
        command
    };
    project.run(&["check"]).fails(2, "unknown type");
    let proxy = Proxy::start(&project, custom(&["serve"]));
    proxy.reload(&config(r#"{ id = "acme", name = "Acme" }"#));
    proxy.await_output("Welcome, Acme");
    let reply = proxy.get_with("api.test", "/", &["X-API-Key: k1"]);
    assert_eq!(reply.seen().context(), ["id: acme", "sender: acme@mail.test"]);
    assert_eq!(reply.header("vary"), Some("x-api-key"));
    let ran =
        Ran::from(custom(&["run", "--tenant", "acme", "--", "printenv", "TENANT_SENDER"]).output().unwrap());
    assert_eq!(ran.ok(), "acme@mail.test\n");
}

#[test]
fn the_manual_shows_the_example_as_it_is() {
    assert!(include_str!("../../docs/library.md").contains(include_str!("../../examples/custom.rs")));
}
