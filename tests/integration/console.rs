//! The routes behind the console, and the demo. The pages are tested in a browser: `tests/run console`.

use bytes::Bytes;
use http::Response;
use http_body_util::Full;
use serde_json::{Value, json};

use crate::harness::{ACME, App, Client, Cluster, Database, Project, Proxy, free_port, wait_for, wait_until};

const BEARER: &str = "Authorization: Bearer the-admin-token-of-the-tests";
const GLOBEX: &str = "globex.example.test";
const CONFIG: &str = r#"
    bootstrappers = [{ type = "database", dsn = "postgres://app:hunter2@db/tenant_{id}" }]
    signing.keys = ["0123456789abcdef0123456789abcdef"]
    tenants = [{ id = "acme" }, { id = "globex" }, { id = "initech", status = "suspended" }]
"#;

/// A reader of `/v1/events`.
struct Stream {
    client: Client,
    unread: String,
}

impl Stream {
    /// `None` if the node refuses.
    fn open(proxy: &Proxy, query: &str) -> Option<Self> {
        let mut client = Client::connect(proxy.admin);
        client.write(format!("GET /v1/events{query} HTTP/1.1\r\nHost: admin\r\n{BEARER}\r\n\r\n"));
        let is_stream = client.head().unwrap().header("content-type") == Some("text/event-stream");
        is_stream.then_some(Self { client, unread: String::new() })
    }

    /// The next event's name and tenant; `None` at the stream's end.
    fn next(&mut self) -> Option<String> {
        loop {
            let Some((message, rest)) = self.unread.split_once("\n\n") else {
                self.unread += str::from_utf8(&self.client.chunk().unwrap()?).unwrap();
                continue;
            };
            let message = message.to_owned();
            self.unread = rest.to_owned();
            if let Some((name, data)) = message.split_once("\ndata: ") {
                let event: Value = serde_json::from_str(data).unwrap();
                assert_eq!(name.strip_prefix("event: "), event["event"].as_str());
                return Some(format!("{} {}", event["event"].as_str()?, event["tenant"].as_str()?));
            }
        }
    }

    #[track_caller]
    fn expect_request_of(&mut self, tenant: &str) {
        for name in ["tenant_bootstrapped", "tenant_resolved", "tenant_context_cleared"] {
            assert_eq!(self.next(), Some(format!("{name} {tenant}")));
        }
    }
}

fn overview_once(proxy: &Proxy, what: &str, holds: impl Fn(&Value) -> bool) -> Value {
    wait_for(what, || Some(proxy.api("GET", "/v1/overview", "").json()).filter(&holds))
}

#[test]
fn data_needs_the_token_and_the_page_needs_one_to_be_set() {
    let proxy = Project::new(CONFIG).serve();
    let anonymous = |target| Client::connect(proxy.admin).get("admin", target);
    for target in
        ["/v1/events", "/v1/overview", "/v1/explain?url=acme.example.test", "/v1/tenants/acme/context"]
    {
        assert_eq!(anonymous(target).status, 401, "{target}");
        assert_eq!(proxy.get_with(ACME, target, &[BEARER]).seen().line, format!("GET {target}"));
    }
    let page = anonymous("/");
    let policy = page.header("content-security-policy").unwrap();
    assert!(page.status == 200 && policy.starts_with("default-src 'none'") && !policy.contains("unsafe"));
    assert_eq!(anonymous("/console/mod.rs").status, 404);

    proxy.reload(&format!("admin.token = ''\n{CONFIG}"));
    for target in ["/", "/console/app.js", "/v1/overview"] {
        assert_eq!(anonymous(target).status, 404, "{target}");
    }
}

#[test]
fn every_file_of_the_console_is_built_in() {
    let proxy = Project::new(CONFIG).serve();
    for file in std::fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/src/admin/console")).unwrap() {
        let path = file.unwrap().path();
        let target = match path.file_name().unwrap().to_str().unwrap() {
            "mod.rs" => continue,
            "index.html" => "/".into(),
            name => format!("/console/{name}"),
        };
        assert_eq!(proxy.api("GET", &target, "").body, std::fs::read_to_string(path).unwrap());
    }
}

#[test]
fn events_are_streamed_for_all_or_for_one_tenant_across_a_reload() {
    let proxy = Project::new(CONFIG).serve();
    let [mut all, mut one] = ["", "?tenant=Globex"].map(|query| Stream::open(&proxy, query).unwrap());
    proxy.get(ACME, "/");
    all.expect_request_of("acme");

    proxy.reload(&CONFIG.replace(r#"id = "globex""#, r#"id = "globex", name = "Globex""#));
    proxy.get(GLOBEX, "/");
    for stream in [&mut all, &mut one] {
        assert_eq!(stream.next().unwrap(), "tenant_updated globex");
        stream.expect_request_of("globex");
    }
}

#[test]
fn a_stream_ends_with_its_token() {
    let proxy = Project::new(CONFIG).serve();
    let mut stream = Stream::open(&proxy, "").unwrap();
    proxy.reload(&format!("admin.token = 'another-token-than-that-of-the-stream'\n{CONFIG}"));
    proxy.get(ACME, "/");
    assert_eq!(stream.next(), None);
}

#[test]
fn streams_are_limited_and_one_that_leaves_makes_room() {
    let proxy = Project::new(CONFIG).serve();
    let mut streams: Vec<_> = (0..64).map(|_| Stream::open(&proxy, "").unwrap()).collect();
    assert_eq!(proxy.api("GET", "/v1/events", "").json()["code"], "overloaded");
    streams.pop();
    wait_until("there is room again", || Stream::open(&proxy, "").is_some());
}

#[test]
fn the_overview_counts_traffic_and_ranks_tenants() {
    let app = App::with(|request| {
        let status: u16 = request.uri().path()[1..].parse().unwrap();
        async move { Response::builder().status(status).body(Full::<Bytes>::default()).unwrap() }
    });
    let proxy = Project::before(app, CONFIG).serve();
    for (times, host, path) in
        [(5, ACME, "/200"), (2, ACME, "/404"), (3, GLOBEX, "/500"), (1, GLOBEX, "/200")]
    {
        (0..times).for_each(|_| drop(proxy.get(host, path)));
    }
    let total = |overview: &Value, field| -> u64 {
        overview["history"].as_array().unwrap().iter().map(|step| step[field].as_u64().unwrap()).sum()
    };
    let overview = overview_once(&proxy, "the history has all", |overview| total(overview, "requests") == 11);
    for (field, count) in [("requests", 11), ("client_errors", 2), ("server_errors", 3)] {
        assert_eq!((total(&overview, field), &overview["last_minute"][field]), (count, &json!(count)));
    }
    assert!(overview["last_minute"]["p50_ms"].as_f64().unwrap() > 0.0);
    let globex = json!({ "id": "globex", "requests": 4, "server_errors": 3 });
    assert_eq!(overview["busiest"], json!([{ "id": "acme", "requests": 7, "server_errors": 0 }, globex]));
    assert_eq!(overview["failing"], json!([globex]));
    assert_eq!(overview["landlord"], json!({ "source": "config", "up": true }));
    assert_eq!(overview["tenants"], 3);
}

#[test]
fn the_overview_shows_what_is_down() {
    let (cluster, dead) = (Cluster::new(), format!("127.0.0.1:{}", free_port()));
    let database = cluster.database();
    let project = Project::new(&format!("upstreams.default.servers = ['http://{dead}']"));
    let proxy = project.with_landlord(&database).serve();
    assert_eq!(proxy.get("example.test", "/").outcome(), "upstream_unavailable");
    let overview = overview_once(&proxy, "the landlord is up", |overview| overview["landlord"]["up"] == true);
    let servers = json!([{ "address": dead, "up": false, "in_flight": 0 }]);
    assert_eq!(overview["upstreams"], json!([{ "name": "default", "servers": servers }]));

    cluster.stop();
    let overview =
        overview_once(&proxy, "the landlord is down", |overview| overview["landlord"]["up"] == false);
    assert_eq!((&overview["ready"], &overview["nodes"]), (&json!(true), &Value::Null));
}

#[test]
fn the_overview_lists_the_nodes_and_marks_a_silent_one() {
    let database = Database::new();
    let project = Project::new("").with_landlord(&database);
    let [proxy, killed] = [(); 2].map(|()| project.serve());
    let mut expected = [(proxy.address.port(), true), (killed.address.port(), false)];
    expected.sort_unstable_by_key(|(port, _)| port.to_string());
    wait_until("both have registered", || database.sql("SELECT count(*) FROM tenantry.nodes") == ["2"]);
    drop(killed);
    database.sql("UPDATE tenantry.nodes SET seen_at = now() - interval '1 minute'");
    let state = |node: &Value| {
        Some((node["name"].as_str()?.rsplit(':').next()?.parse::<u16>().ok()?, node["up"].as_bool()?))
    };
    overview_once(&proxy, "only the killed node is silent", |overview| {
        overview["nodes"].as_array().is_some_and(|nodes| nodes.iter().map(state).eq(expected.map(Some)))
    });
}

#[test]
fn the_landlords_changes_are_streamed() {
    let database = Database::new();
    let proxy = Project::new("").with_landlord(&database).serve();
    let mut stream = Stream::open(&proxy, "?tenant=acme").unwrap();
    database.sql("INSERT INTO tenantry.tenants (id) VALUES ('globex'), ('acme')");
    assert_eq!(stream.next().unwrap(), "tenant_created acme");
}

#[test]
fn a_url_is_explained_as_the_command_does() {
    let proxy = Project::new(CONFIG).serve();
    let target = "/v1/explain?url=http://example.test/a%3Fb&header=Accept:+*/*&header=X-Tenant-ID:+globex";
    let command = ["explain", "http://example.test/a?b", "-H", "X-Tenant-ID: globex", "--json"];
    let explained = proxy.api("GET", target, "");
    assert_eq!(explained.json(), proxy.project.run(&command).json());
    assert!(explained.body.contains("app:***@db/tenant_globex"), "{explained:?}");
    let refused = proxy.api("GET", "/v1/explain?url=initech.example.test&method=POST&from=::1", "").json();
    assert_eq!(refused["refusal"]["code"], "tenant_suspended");
}

#[test]
fn a_bad_query_names_its_fault() {
    let proxy = Project::new(CONFIG).serve();
    for (target, fault) in [
        ("/v1/explain", "`url`"),
        ("/v1/explain?url=ftp://a", "expected a URL"),
        ("/v1/explain?url=a&url=b", "only once"),
        ("/v1/explain?url=a&method=", "`method`"),
        ("/v1/explain?url=a&from=here", "`from`"),
        ("/v1/explain?url=a&header=A:+b%0Ac", "Name: value"),
        ("/v1/events?tennant=acme", "tennant"),
    ] {
        let reply = proxy.api("GET", target, "");
        assert!(reply.status == 400 && reply.body.contains(fault), "{target}: {reply:?}");
    }
}

#[test]
fn a_tenants_context_is_masked_and_emits_nothing() {
    let proxy = Project::new(CONFIG).serve();
    let mut stream = Stream::open(&proxy, "").unwrap();
    let masked = json!({
        "x-tenant-id": "initech",
        "x-tenant-db-dsn": "postgres://app:***@db/tenant_initech",
        "x-tenant-signature": "***",
    });
    assert_eq!(proxy.api("GET", "/v1/tenants/initech/context", "").json(), masked);
    assert_eq!(proxy.api("GET", "/v1/tenants/nobody/context", "").status, 404);
    proxy.get(ACME, "/");
    stream.expect_request_of("acme");
}

#[test]
fn the_demo_has_its_own_token_and_traffic_and_prints_only_the_users_events() {
    let project = Project::new("");
    let demos =
        [(); 2].map(|()| Proxy::start(&project, project.command(&["demo", "--listen", "127.0.0.1:0"])));
    let tokens = demos.each_ref().map(|demo| {
        let address = format!("http://{}/#token=", demo.admin);
        demo.output().split_once(&address).unwrap().1.lines().next().unwrap().to_owned()
    });
    assert!(tokens[0].len() == 32 && tokens[0] != tokens[1]);

    let (demo, bearer) = (&demos[0], format!("Authorization: Bearer {}", tokens[0]));
    wait_until("a sample request has failed", || {
        let overview = Client::connect(demo.admin).request("GET", "admin", "/v1/overview", &[&bearer], "");
        overview.json()["failing"][0]["id"] == "hooli"
    });
    demo.get_with("acme.localhost", "/", &["X-Request-ID: mine"]);
    demo.await_output(r#""event":"tenant_context_cleared","tenant":"acme","request_id":"mine""#);
    assert_eq!(demo.output().matches(r#""event":"#).count(), 3);
}
