//! Which tenant a request is for.

use crate::harness::{Database, Project, Proxy};

fn serve(config: &str) -> (Proxy, Database) {
    let landlord = Database::new();
    let project = Project::new(config).with_landlord(&landlord);
    landlord.sql(
        "INSERT INTO tenantry.tenants (id) VALUES ('acme'), ('globex');
         INSERT INTO tenantry.tenants (id, status) VALUES ('initech', 'suspended'), ('soon', 'pending');
         INSERT INTO tenantry.domains VALUES ('my-example.test', 'acme'), ('globex.test', 'globex'),
             ('Shop.Acme.Test.', 'acme'), ('store.acme.test:443', 'acme'), ('bücher.test', 'acme')",
    );
    (project.serve(), landlord)
}

#[test]
fn the_host_names_the_tenant_in_any_spelling() {
    let (proxy, _) = serve(r#"tenancy.base_domains = ["example.test", "staging.example.test"]"#);
    for (host, outcome) in [
        ("ACME.Example.Test", "acme"),
        ("acme.example.test.", "acme"),
        ("acme.example.test:8443", "acme"),
        ("www.acme.example.test", "acme"),
        ("api.acme.example.test", "acme"),
        ("example.test", "(central)"),
        ("www.example.test", "(central)"),
        ("my-example.test", "acme"),
        ("www.my-example.test", "acme"),
        ("myexample.test", "tenant_missing"),
        ("staging.example.test", "(central)"),
        ("acme.staging.example.test", "acme"),
        ("acme.globex.test", "tenant_missing"),
        ("shop.acme.test", "acme"),
        ("store.acme.test", "acme"),
        ("xn--bcher-kva.test", "acme"),
        ("nobody.example.test", "tenant_not_found"),
        ("initech.example.test", "tenant_suspended"),
        ("soon.example.test", "tenant_not_found"),
        ("acme..example.test", "bad_request"),
        ("globex.example.test@acme.example.test", "bad_request"),
    ] {
        let reply = proxy.get(host, "/");
        assert_eq!(reply.outcome(), outcome, "{host}");
        if reply.status == 200 {
            assert_eq!(reply.seen().header("host"), Some(host));
        }
    }
}

#[test]
fn the_first_resolver_with_an_identifier_decides() {
    let (proxy, _) = serve("");
    for (host, headers, outcome) in [
        ("nobody.example.test", &["X-Tenant-ID: acme"][..], "tenant_not_found"),
        ("acme.example.test", &["X-Tenant-ID: globex"], "acme"),
        ("127.0.0.1:8080", &["X-Tenant-ID: acme"], "acme"),
        ("[::1]:8080", &["X-Tenant-ID: ACME"], "acme"),
        ("example.test", &["X-Tenant-ID: globex"], "globex"),
        ("example.test", &["X-Tenant-ID:"], "(central)"),
        ("example.test", &["X-Tenant-ID: nobody"], "tenant_not_found"),
        ("example.test", &["X-Tenant-ID: acme", "X-Tenant-ID: acme"], "acme"),
        ("example.test", &["X-Tenant-ID: acme", "X-Tenant-ID: globex"], "bad_request"),
        ("example.test", &["X-Tenant-ID: acme, globex"], "bad_request"),
        ("acme.example.test", &["Host: globex.example.test"], "bad_request"),
        ("acme.example.test", &["X-Forwarded-Host: globex.example.test"], "acme"),
    ] {
        assert_eq!(proxy.get_with(host, "/", headers).outcome(), outcome, "{host} {headers:?}");
    }
    assert_eq!(proxy.get("acme.example.test", "http://globex.example.test/").outcome(), "bad_request");
    assert_eq!(proxy.get("acme.example.test", "http://acme.example.test/a?b").seen().line, "GET /a?b");
}

#[test]
fn without_an_identifier_only_public_requests_pass_unless_strict_is_off() {
    let (proxy, _) = serve(r#"tenancy = { public_paths = ["/health"], central_domains = ["admin.test"] }"#);
    for (host, target, outcome) in [
        ("other.test", "/health", "(central)"),
        ("other.test", "/health/deep", "(central)"),
        ("other.test", "/healthy", "tenant_missing"),
        ("other.test", "/health/%2e%2e/orders", "tenant_missing"),
        ("admin.test", "/", "(central)"),
        ("acme.example.test", "/health", "acme"),
        ("nobody.example.test", "/health", "tenant_not_found"),
    ] {
        assert_eq!(proxy.get(host, target).outcome(), outcome, "{host}{target}");
    }
    let preflight = ["Origin: https://app.test", "Access-Control-Request-Method: POST"];
    assert_eq!(proxy.connect().request("OPTIONS", "other.test", "/", &preflight, "").outcome(), "(central)");

    proxy.reload("tenancy.strict = false");
    assert_eq!(proxy.get("other.test", "/").outcome(), "(central)");
    assert_eq!(proxy.get("nobody.example.test", "/").outcome(), "tenant_not_found");
}

#[test]
fn a_subdomain_given_to_another_tenant_serves_neither() {
    let (proxy, landlord) = serve("");
    landlord.sql(
        "INSERT INTO tenantry.domains VALUES ('globex.example.test', 'acme'), ('MY-EXAMPLE.test', 'globex')",
    );
    proxy.await_outcome("globex.example.test", "tenant_not_found");
    assert_eq!(proxy.get("my-example.test", "/").outcome(), "tenant_not_found");
}

#[test]
fn query_cookie_and_origin_pick_a_tenant() {
    let (proxy, _) = serve(
        r#"resolvers = [
            { type = "query" },
            { type = "cookie", name = "account" },
            { type = "origin", allow = [{ origin = "https://*.app.test" }, { origin = "https://globex.test", tenant = "globex" }] },
        ]"#,
    );
    for (target, header, outcome) in [
        ("/?a=1&_tenant=Acme", "Cookie: account=globex", "acme"),
        ("/?_tenant=", "Cookie: a=1; account=globex", "globex"),
        ("/?_tenant=acme&_tenant=globex", "Accept: */*", "bad_request"),
        ("/", "Cookie: account=acme; account=globex", "bad_request"),
        ("/", "Origin: https://acme.app.test", "acme"),
        ("/", "Origin: https://globex.test", "globex"),
        ("/", "Origin: http://acme.app.test", "tenant_missing"),
        ("/", "Origin: https://acme.app.test.evil.test", "tenant_missing"),
        ("/", "Origin: null", "tenant_missing"),
    ] {
        assert_eq!(proxy.get_with("api.test", target, &[header]).outcome(), outcome, "{target} {header}");
    }
}

#[test]
fn the_path_prefix_is_stripped_and_told_to_the_app() {
    let (proxy, _) = serve(r#"resolvers = [{ type = "path", strip = true }]"#);
    for (target, line) in [("/acme/a%2Fb?c", "GET /a%2Fb?c"), ("/acme", "GET /"), ("/acme?c", "GET /?c")] {
        let seen = proxy.get_with("example.test", target, &["X-Forwarded-Prefix: /globex"]).seen();
        assert_eq!((&*seen.line, seen.header("x-forwarded-prefix")), (line, Some("/acme")));
    }
    assert_eq!(proxy.get("example.test", "/acme/../globex").outcome(), "bad_request");
    assert_eq!(proxy.get("example.test", "/").outcome(), "(central)");
}

#[test]
fn a_selector_can_be_restricted_to_hosts_and_peers() {
    let (proxy, _) = serve(
        r#"server.trusted_proxies = ["127.0.0.1"]
           resolvers = [{ type = "header", name = "X-Account", hosts = ["api.test"], peers = ["10.0.0.0/8"] }]"#,
    );
    let ask =
        |host, from| proxy.get_with(host, "/", &["X-Account: acme", &format!("X-Forwarded-For: {from}")]);
    assert_eq!(ask("api.test", "10.1.2.3").outcome(), "acme");
    assert_eq!(ask("api.test", "10.1.2.3").seen().header("x-account"), None);
    assert_eq!(ask("api.test", "10.1.2.3, 192.0.2.1").outcome(), "tenant_missing");
    assert_eq!(ask("other.test", "10.1.2.3").outcome(), "tenant_missing");
}

#[test]
fn what_a_header_picked_stays_out_of_shared_caches() {
    let app = crate::harness::App::raw(|mut proxy| {
        while proxy.head().is_ok() {
            proxy.write("HTTP/1.1 204 No Content\r\nVary: Accept\r\nCache-Control: public, s-maxage=9, max-age=5\r\n\r\n");
        }
    });
    let proxy = Project::before(app, r#"tenants = [{ id = "acme" }]"#).serve();
    let caching = |host| {
        let reply = proxy.get_with(host, "/", &["X-Tenant-ID: acme"]);
        format!("{}; {}", reply.header("vary").unwrap(), reply.header("cache-control").unwrap())
    };
    assert_eq!(caching("example.test"), "Accept, X-Tenant-ID; private, max-age=5");
    assert_eq!(caching("acme.example.test"), "Accept; public, s-maxage=9, max-age=5");

    proxy.reload("tenants = [{ id = \"acme\" }]\nresolvers = [{ type = \"header\", cache_keyed = true }]");
    assert_eq!(caching("example.test"), "Accept, X-Tenant-ID; public, s-maxage=9, max-age=5");
}

#[test]
fn a_forwarded_host_names_the_tenant_only_from_a_trusted_proxy_that_is_asked_to() {
    let (proxy, _) = serve("");
    for (server, outcome) in [
        (r#"trusted_proxies = ["127.0.0.1"]"#, "acme"),
        (r#"trusted_proxies = ["10.0.0.1"], forwarded_host = true"#, "acme"),
        (r#"trusted_proxies = ["127.0.0.1"], forwarded_host = true"#, "globex"),
    ] {
        proxy.reload(&format!("server = {{ {server} }}"));
        let seen = proxy
            .get_with("acme.example.test", "/", &["X-Forwarded-Host: a.test, globex.example.test"])
            .seen();
        let host = format!("{outcome}.example.test");
        let told = ["x-tenant-id", "host", "x-forwarded-host"].map(|name| seen.header(name).unwrap());
        assert_eq!(told, [outcome, &host, &host]);
    }
}
