//! What the app is told about its tenant.

use ring::hmac;

use crate::harness::{App, Project};

const TENANTS: &str = r#"
    [[tenants]]
    id = "acme"
    name = "Ácme & Söhne"
    domains = ["acme.test"]
    settings = { mail = { dsn = "smtp://acme:secret@mail.test", from = "hi@acme.test" }, locale = "dé", token = "t" }
    [[tenants]]
    id = "globex"
"#;
const KEY: &str = "a-signing-key-of-at-least-32-characters";

#[test]
fn every_bootstrapper_sends_its_headers() {
    let proxy = Project::new(&format!(
        r#"bootstrappers = [
            {{ type = "database", dsn = "mysql://app:pw@db/tenant_{{id}}" }},
            {{ type = "cache" }}, {{ type = "redis" }}, {{ type = "filesystem" }}, {{ type = "queue" }},
            {{ type = "session" }}, {{ type = "url", routes = {{ after_login = "/home" }} }}, {{ type = "mail" }},
            {{ type = "broadcast" }}, {{ type = "search" }}, {{ type = "config", settings = ["locale"] }},
            {{ type = "header", name = "X-Tenant-Name", value = "{{name}}" }},
        ]
        {TENANTS}"#
    ))
    .serve();
    assert_eq!(
        proxy.get("acme.example.test", "/").seen().context(),
        [
            "broadcast-prefix: acme.",
            "cache-prefix: acme:",
            r#"config: {"locale":"d\u00e9"}"#,
            "db-dsn: mysql://app:pw@db/tenant_acme",
            "id: acme",
            "mail-dsn: smtp://acme:secret@mail.test",
            "mail-from: hi@acme.test",
            "name: Ácme & Söhne",
            "queue: acme",
            "redis-prefix: acme:",
            "root-url: http://acme.test",
            "route-after-login: http://acme.test/home",
            "search-prefix: acme__",
            "session-prefix: acme:",
            "storage-prefix: acme/",
        ]
    );
}

#[test]
fn cache_modes_and_password_placement_change_the_headers() {
    for (bootstrappers, context) in [
        (r#"{ type = "cache", mode = "tags" }"#, &["cache-tag: globex", "id: globex"][..]),
        (
            r#"{ type = "database", dsn = "sqlite:///data/{id}.db" }, { type = "cache", mode = "database" }"#,
            &[
                "cache-dsn: sqlite:///data/globex.db",
                "cache-prefix: globex:",
                "db-dsn: sqlite:///data/globex.db",
                "id: globex",
            ],
        ),
        (
            r#"{ type = "database", dsn = "postgres://u:pw@db/{id}", password = "header" }"#,
            &["db-dsn: postgres://u@db/globex", "db-password: pw", "id: globex"],
        ),
        (
            r#"{ type = "database", dsn = "postgres://u:pw@db/{id}", password = "omit" }"#,
            &["db-dsn: postgres://u@db/globex", "id: globex"],
        ),
    ] {
        let proxy = Project::new(&format!("bootstrappers = [{bootstrappers}]\n{TENANTS}")).serve();
        assert_eq!(proxy.get("globex.example.test", "/").seen().context(), context);
    }
}

#[test]
fn nothing_of_one_tenant_stays_on_the_connection() {
    let proxy = Project::new(&format!("bootstrappers = [{{ type = \"mail\" }}]\n{TENANTS}")).serve();
    let mut client = proxy.connect();
    assert_eq!(client.get("acme.test", "/").seen().context().len(), 3);
    assert_eq!(client.get("globex.example.test", "/").seen().context(), ["id: globex"]);
    assert_eq!(client.get("example.test", "/").seen().context(), [""; 0]);
}

#[test]
fn a_clients_context_never_reaches_the_app_on_any_route() {
    let own = r#"bootstrappers = [{ type = "header", name = "X-Plan", value = "{settings.plan}" }]"#;
    let proxy = Project::new(&format!("tenancy.public_paths = [\"/up\"]\n{own}\n{TENANTS}")).serve();
    let sent = [
        "X-Tenant-DB-DSN: forged",
        "X_Tenant_DB_DSN: forged",
        "x.tenant.id: forged",
        "X-Tenant-Anything: forged",
        "X-Plan: forged",
        "X_PLAN: forged",
        "Connection: X-Tenant-ID, X-Forwarded-For",
        "api_key: kept",
    ];
    for (host, id) in [("acme.test", Some("acme")), ("example.test", None), ("other.test", None)] {
        let seen = proxy.get_with(host, "/up", &sent).seen();
        assert!(!seen.headers.iter().any(|(_, value)| value == "forged"), "{seen:?}");
        assert_eq!((seen.header("x-tenant-id"), seen.header("api_key")), (id, Some("kept")));
        assert_eq!(seen.header("x-forwarded-for"), Some("127.0.0.1"));
    }
}

#[test]
fn an_apps_context_never_reaches_the_client() {
    let app = App::raw(|mut proxy| {
        proxy.head().unwrap();
        proxy.write("HTTP/1.1 204 No Content\r\nX-Tenant-DB-DSN: secret\r\nX_Tenant_Mail_DSN: secret\r\nX-Tenant-ID: acme\r\n\r\n");
    });
    let reply = Project::before(app, TENANTS).serve().get("acme.test", "/");
    assert!(!reply.headers.iter().any(|(_, value)| value == "secret"), "{reply:?}");
    assert_eq!(reply.header("x-tenant-id"), Some("acme"));
}

#[test]
fn a_tenant_that_cannot_be_booted_is_refused_alone() {
    let long = "a".repeat(62);
    let proxy = Project::new(&format!(
        r#"bootstrappers = [
               {{ type = "database", dsn = "postgres://app:hunter2@db/tenant_{{id}}" }},
               {{ type = "header", name = "X-Region", value = "{{settings.region}}", required = true }},
           ]
           tenants = [
               {{ id = "acme", settings.region = "eu" }}, {{ id = "bare" }},
               {{ id = "lines", settings.region = "eu\r\nX-Tenant-ID: acme" }},
               {{ id = "{long}1", settings.region = "eu" }}, {{ id = "{long}2", settings.region = "eu" }},
           ]"#
    ))
    .serve();
    for id in ["bare", "lines", &format!("{long}1"), &format!("{long}2")] {
        assert_eq!(proxy.get(&format!("{id}.example.test"), "/").outcome(), "bootstrap_failed", "{id}");
    }
    assert_eq!(proxy.get("acme.example.test", "/").outcome(), "acme");
    proxy.await_output("bootstrap_failed for tenant bare");
    assert!(!proxy.output().contains("hunter2"));
}

#[test]
fn no_tenants_prefix_starts_anothers() {
    let ids = ["1", "11", "1_", "1__", "1_u", "1-"];
    let tenants = ids.map(|id| format!("{{ id = {id:?} }}")).join(", ");
    let kinds = ["cache", "redis", "filesystem", "session", "broadcast", "search"];
    let bootstrappers = kinds.map(|kind| format!("{{ type = {kind:?} }}")).join(", ");
    let proxy = Project::new(&format!("tenants = [{tenants}]\nbootstrappers = [{bootstrappers}]")).serve();
    let contexts = ids.map(|id| proxy.get(&format!("{id}.example.test"), "/").seen().context());
    let prefixes: Vec<_> = contexts.iter().flatten().filter(|line| line.contains("-prefix")).collect();
    assert_eq!(prefixes.len(), ids.len() * kinds.len());
    for prefix in &prefixes {
        assert_eq!(prefixes.iter().filter(|other| other.starts_with(*prefix)).count(), 1, "{prefix}");
    }
}

#[test]
fn the_first_key_signs_the_whole_context() {
    let config =
        |keys: &str| format!("signing.keys = [{keys}]\nbootstrappers = [{{ type = \"cache\" }}]\n{TENANTS}");
    let proxy = Project::new(&config(&format!("{KEY:?}"))).serve();
    let is_signed_by = |key: &str| {
        let seen = proxy.get("acme.test", "/").seen();
        let fields: Vec<_> = seen.header("x-tenant-signature").unwrap().split([';', '=']).collect();
        assert_eq!(fields[5], "x-tenant-id,x-tenant-cache-prefix");
        let message = format!("tenantry-v1\n{}\nx-tenant-id:acme\nx-tenant-cache-prefix:acme:\n", fields[3]);
        let key = hmac::Key::new(hmac::HMAC_SHA256, key.as_bytes());
        hmac::verify(&key, message.as_bytes(), &hex::decode(fields[7]).unwrap()).is_ok()
    };
    assert!(is_signed_by(KEY));
    proxy.reload(&config(&format!("\"new-{KEY}\", {KEY:?}")));
    assert!(is_signed_by(&format!("new-{KEY}")) && !is_signed_by(KEY));
}

#[test]
fn a_bound_cookie_is_worthless_at_another_tenant_in_any_spelling() {
    let app = App::with(async |request| {
        let mut response = App::echo_of(request).await;
        response.headers_mut().append("set-cookie", "app_session=login; Path=/".parse().unwrap());
        response
    });
    let session =
        format!(r#"bootstrappers = [{{ type = "session", cookies = ["app_session"], secret = "{KEY}" }}]"#);
    let proxy = Project::before(app, &format!("{session}\n{TENANTS}")).serve();
    let set = proxy.get("acme.test", "/");
    let sealed = set.header("set-cookie").unwrap().strip_suffix("; Path=/").unwrap();
    let reaches = |host, cookie: &str| {
        let seen = proxy.get_with(host, "/", &[&format!("Cookie: a=1; {cookie}")]).seen();
        seen.header("cookie").unwrap().to_owned()
    };
    assert_eq!(reaches("acme.test", sealed), "a=1; app_session=login");
    assert_eq!(reaches("example.test", sealed), "a=1");
    for cookie in [
        sealed,
        "app_session=login",
        "app.session=login",
        "app session=login",
        "APP%5Fsession=login",
        "b=2,app_session=login",
        "app_session[]=login",
    ] {
        assert_eq!(reaches("globex.example.test", cookie), "a=1", "{cookie}");
    }
}

#[test]
fn maintenance_lets_in_only_the_named_addresses_paths_and_secret() {
    let proxy = Project::new(
        r#"server.trusted_proxies = ["127.0.0.1"]
           [[tenants]]
           id = "acme"
           status = "maintenance"
           settings.maintenance = { message = "Back <soon>", retry_after = 60, allow_ips = ["10.0.0.0/8"], allow_paths = ["/up"], secret = "sesame" }"#,
    )
    .serve();
    let ask = |target, header: &str| proxy.get_with("acme.example.test", target, &[header]);
    let page = ask("/", "Accept: text/html");
    assert_eq!((page.status, page.header("retry-after")), (503, Some("60")));
    assert!(page.body.contains("Back &#60;soon&#62;"));
    assert_eq!(ask("/", "X-Forwarded-For: 10.0.0.1").outcome(), "acme");
    assert_eq!(ask("/up", "Accept: */*").outcome(), "acme");
    assert_eq!(ask("/", "Cookie: tenantry_maintenance=sesame").outcome(), "tenant_maintenance");
    let welcome = ask("/sesame", "Accept: */*");
    assert_eq!(ask("/", &format!("Cookie: {}", welcome.header("set-cookie").unwrap())).outcome(), "acme");
    crate::harness::wait_until("all is logged", || proxy.project.json_lines("access.jsonl").len() == 6);
    assert!(!proxy.project.read("access.jsonl").contains("sesame"));
}

#[test]
fn a_worker_gets_the_context_with_the_token_alone() {
    let proxy = Project::new(&format!(
        "events.sinks = [{{ type = \"stdout\" }}]\nbootstrappers = [{{ type = \"mail\" }}]\n{TENANTS}"
    ))
    .serve();
    assert_eq!(
        proxy.api("GET", "/v1/context/acme", "").json()["x-tenant-mail-dsn"],
        "smtp://acme:secret@mail.test"
    );
    proxy.await_output(r#""resolved_by":"worker""#);
    assert_eq!(proxy.api("GET", "/v1/context/nobody", "").status, 404);
    for header in ["Accept: */*", "Authorization: Bearer ", "Authorization: Bearer the-admin-token"] {
        let mut client = crate::harness::Client::connect(proxy.admin);
        assert_eq!(client.request("GET", "admin", "/v1/context/acme", &[header], "").status, 401);
    }
    assert_eq!(proxy.get("example.test", "/v1/context/acme").outcome(), "(central)");
}
