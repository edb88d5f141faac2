//! Import and export through the admin API.

use std::fmt::Write;

use serde_json::json;

use crate::{
    api::problem,
    harness::{Client, Proxy, Session, wait_until},
    tenants::{landlord, run},
};

/// Sends a request's head, with further whole `lines`.
fn begin(proxy: &Proxy, request: &str, lines: &str) -> Client {
    let mut client = Client::connect(proxy.admin);
    let token = "Authorization: Bearer the-admin-token-of-the-tests";
    client.write(format!("{request} HTTP/1.1\r\nHost: admin\r\n{token}\r\n{lines}\r\n"));
    client
}

#[test]
fn an_import_is_served_once_it_is_answered_and_a_dry_run_stores_nothing() {
    let (project, _database) = landlord("");
    let proxy = project.serve();
    let sheet = "id;Remarks;domain\r\nacme;new;a.test\r\nimport;;\r\n";
    for (dry_run, outcome) in [(true, "tenant_missing"), (false, "acme")] {
        let report = proxy.api("POST", &format!("/v1/import?skip=remarks&dry_run={dry_run}"), sheet).json();
        assert_eq!(report, json!({ "created": 2, "updated": 0, "unchanged": 0, "errors": [] }));
        assert_eq!(proxy.get("a.test", "/").outcome(), outcome);
    }
    let report = proxy.api("POST", "/v1/import?update=true", r#"[{"id": "acme", "status": "suspended"}]"#);
    assert_eq!(report.json()["updated"], 1);
    assert_eq!(proxy.get("a.test", "/").outcome(), "tenant_suspended");
}

#[test]
fn an_export_is_the_commands_and_importing_it_keeps_every_secret() {
    let ((project, _database), (other, _empty)) = (landlord(""), landlord(""));
    run(&project, "tenant create acme --name =1+1 --set mail.password=hunter2 --set url=a://hunter2@b").ok();
    run(&project, "tenant create globex --dsn postgres://app:hunter2@db.test/a").ok();
    let stored = run(&project, "tenant export --show-secrets").ok();
    let (proxy, other) = (project.serve(), other.serve());
    for (query, command) in [("", "tenant export --json"), ("?format=csv", "tenant export")] {
        let file = proxy.api("GET", &format!("/v1/export{query}"), "").body;
        assert!(file == run(&project, command).ok() && !file.contains("hunter2"), "{file}");
        assert_eq!(proxy.api("POST", "/v1/import?update=true", &file).json()["unchanged"], 2);
        let edited = proxy.api("POST", "/v1/import?update=true", &file.replace("db.test", "new.test"));
        assert!(edited.body.contains("in place of a secret"), "{edited:?}");
        assert_eq!(other.api("POST", "/v1/import", &file).json()["errors"].as_array().unwrap().len(), 2);
    }
    assert_eq!(run(&project, "tenant export --show-secrets").ok(), stored);
}

#[test]
fn a_refused_import_names_each_cause_in_the_apis_terms_and_stores_nothing() {
    let (project, database) = landlord("");
    run(&project, "tenant create old").ok();
    let proxy = project.serve();
    let refused = proxy.api("POST", "/v1/import", "id,dsn\nacme,\nold,\nb,postgres://app:hunter2/@db\n");
    assert!(problem(&refused) == "422 invalid" && !refused.body.contains("hunter2"), "{refused:?}");
    let errors = &refused.json()["errors"];
    assert_eq!(
        errors[0],
        json!({ "row": 3, "error": "tenant old already exists: pass update=true to change it" })
    );
    assert_eq!(errors[1]["row"], 4);

    let many = (0..=100_000).fold("id\n".to_owned(), |mut sheet, n| {
        writeln!(sheet, "t{n}").unwrap();
        sheet
    });
    for (query, body, status, cause) in [
        ("", "id,nmae\na,A", 422, "with skip=COLUMN"),
        ("", "id\n\0", 422, "as in encoding=windows-1252"),
        ("", "", 422, "no header row"),
        ("", r#"[{"id": "a"}"#, 422, "not valid JSON"),
        ("", &many, 422, "more than 100000 tenants"),
        ("?dry_run=yes", "id\na", 400, "dry_run=true"),
        ("?file=tenants.csv", "id\na", 400, "no parameter"),
        ("?encoding=klingon", "id\na", 400, "such as windows-1252"),
    ] {
        let reply = proxy.api("POST", &format!("/v1/import{query}"), body);
        assert!(reply.status == status && reply.body.contains(cause), "{cause}: {reply:?}");
    }
    let form = "Content-Type: multipart/form-data; boundary=b\r\nContent-Length: 14\r\n";
    assert_eq!(begin(&proxy, "POST /v1/import", form).write("--b\nid\na\n--b--").reply().status, 415);
    assert_eq!(database.sql("SELECT id FROM tenantry.tenants"), ["old"]);
}

#[test]
fn a_code_page_is_named_by_the_parameter_or_the_content_type() {
    let (project, database) = landlord("");
    let proxy = project.serve();
    for (id, query, charset) in [("a", "?encoding=windows-1252", "utf-8"), ("b", "", "\"ISO-8859-1\"")] {
        let lines = format!("Content-Type: text/csv; charset={charset}\r\nContent-Length: 13\r\n");
        let mut client = begin(&proxy, &format!("POST /v1/import{query}"), &lines);
        assert_eq!(client.write(format!("id,name\n{id},Zo")).write([0xeb]).reply().status, 200);
    }
    assert_eq!(database.sql("SELECT name FROM tenantry.tenants"), ["Zoë", "Zoë"]);
}

#[test]
fn a_file_past_the_limit_is_refused_whether_or_not_it_is_sent() {
    let (project, _database) = landlord("");
    let (proxy, file) = (project.serve(), "\n".repeat((16 << 20) + 1));
    let announced = format!("Content-Length: {}\r\nExpect: 100-continue\r\n", file.len());
    assert_eq!(problem(&begin(&proxy, "POST /v1/import", &announced).reply()), "413 body_too_large");
    assert_eq!(problem(&proxy.api("POST", "/v1/import", &file)), "413 body_too_large");
    let mut chunked = begin(&proxy, "POST /v1/import", "Transfer-Encoding: chunked\r\n");
    chunked.write(format!("{:x}\r\n{file}\r\n0\r\n\r\n", file.len()));
    assert_eq!(problem(&chunked.reply()), "413 body_too_large");
}

#[test]
fn an_import_goes_on_when_its_caller_hangs_up() {
    let (project, database) = landlord("");
    let (proxy, session) = (project.serve(), Session::open(&database.url));
    session.sql("BEGIN; LOCK tenantry.tenants IN SHARE MODE");
    let mut caller = begin(&proxy, "POST /v1/import", "Content-Length: 7\r\n");
    caller.write("id\nacme");
    let waiting =
        "SELECT FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'";
    wait_until("the import waits", || !database.sql(waiting).is_empty());
    drop((caller, session));
    proxy.await_outcome("acme.example.test", "acme");
}

#[test]
fn exports_that_nobody_reads_keep_their_tenants_and_hold_up_only_further_exports() {
    let (project, database) = landlord("");
    // More than the sockets' buffers take.
    database.sql(
        "INSERT INTO tenantry.tenants (id, settings)
         SELECT 't' || n, jsonb_build_object('a', repeat('x', 20000)) FROM generate_series(1, 1000) n",
    );
    let proxy = project.serve();
    let [mut first, second] = [(); 2].map(|()| {
        let mut client = begin(&proxy, "GET /v1/export?format=csv", "");
        assert_eq!(client.head().unwrap().header("content-type"), Some("text/csv; charset=utf-8"));
        client
    });
    assert_eq!(problem(&proxy.api("GET", "/v1/export", "")), "503 overloaded");
    assert_eq!(proxy.api("DELETE", "/v1/tenants/t999", "").status, 204);
    assert_eq!(proxy.metric("tenantry_tenants"), Some(999));

    drop(second);
    wait_until("there is room", || begin(&proxy, "GET /v1/export", "").head().unwrap().status == 200);
    let file = std::iter::from_fn(|| first.chunk().unwrap()).flatten().collect();
    assert_eq!(String::from_utf8(file).unwrap().lines().count(), 1001);
}
