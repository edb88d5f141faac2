//! The `tenant` and `domain` commands.

use serde_json::json;

use crate::harness::{Database, Project, Ran};

const DATABASE: &str =
    r#"bootstrappers = [{ type = "database", dsn = "postgres://app@db.test/tenant_{id}" }]"#;

pub fn landlord(config: &str) -> (Project, Database) {
    let database = Database::new();
    (Project::new(config).with_landlord(&database), database)
}

/// Runs a command whose arguments hold no spaces.
pub fn run(project: &Project, line: &str) -> Ran {
    project.run(&line.split(' ').collect::<Vec<_>>())
}

#[test]
fn a_tenant_is_served_from_its_creation_until_its_deletion() {
    let (project, _) = landlord(DATABASE);
    let proxy = project.serve();
    run(&project, "tenant create acme --domain Shop.Acme.Test. --set database.password=p@ss/w#rd").ok();
    let seen = proxy.get("shop.acme.test", "/").seen();
    assert_eq!(seen.header("x-tenant-db-dsn"), Some("postgres://app:p%40ss%2Fw%23rd@db.test/tenant_acme"));

    run(&project, "tenant suspend ACME").ok();
    proxy.await_outcome("acme.example.test", "tenant_suspended");
    run(&project, "tenant up acme").fails(1, "resume it first");
    run(&project, "tenant resume acme").ok();
    proxy.await_outcome("acme.example.test", "acme");

    run(&project, "tenant delete acme").ok();
    proxy.await_outcome("acme.example.test", "tenant_not_found");
    for command in ["show", "delete", "suspend", "update"] {
        run(&project, &format!("tenant {command} acme")).fails(1, r#"there is no tenant "acme""#);
    }
}

#[test]
fn an_update_changes_only_what_it_names_and_secrets_show_on_request() {
    let (project, database) = landlord("");
    run(&project, "tenant create acme --name O'Neil;-- --dsn postgres://app:hunter2@db.test/a --set pin=007")
        .ok();
    run(&project, "tenant update acme --set mail.password=hunter2 --set seats=5 --set gone=1").ok();
    run(&project, "tenant update acme --set mail.from=a@acme.test --set gone=null").ok();
    let settings = json!({ "pin": "007", "seats": 5, "mail": { "password": "***", "from": "a@acme.test" } });
    let shown = run(&project, "tenant show acme --json").json();
    assert_eq!((&shown["name"], &shown["settings"]), (&json!("O'Neil;--"), &settings));
    for command in ["show acme", "list --json", "export", "export --json", "update acme --json"] {
        assert!(!run(&project, &format!("tenant {command}")).ok().contains("hunter2"), "{command}");
        assert!(
            run(&project, &format!("tenant {command} --show-secrets")).ok().contains(":hunter2@"),
            "{command}"
        );
    }

    database.sql(r#"UPDATE tenantry.tenants SET settings = '{"n": 123456789012345678901234567890}'"#);
    run(&project, "tenant update acme --dsn=").ok();
    assert_eq!(
        database.sql("SELECT name, dsn IS NULL, settings->'n' FROM tenantry.tenants"),
        ["O'Neil;--|t|123456789012345678901234567890"]
    );
}

#[test]
fn maintenance_has_a_message_a_time_and_ways_past_it() {
    let (project, database) = landlord("");
    run(&project, "tenant create acme").ok();
    run(&project, "tenant down acme --allow-ip office").fails(2, "CIDR");
    run(&project, "tenant down acme --secret a/b").fails(2, "8 to 200");
    run(
        &project,
        "tenant down acme --message Soon --retry-after 2m --allow-path /hooks --secret open-sesame",
    )
    .ok();
    let proxy = project.serve();
    let refused = proxy.get("acme.example.test", "/");
    assert_eq!((refused.status, refused.header("retry-after")), (503, Some("120")));
    assert_eq!(refused.json()["detail"], "Soon");
    assert_eq!(proxy.get("acme.example.test", "/hooks/pay").outcome(), "acme");
    assert_eq!(proxy.get("acme.example.test", "/open-sesame").status, 302);

    run(&project, "tenant down acme --allow-ip 127.0.0.0/8").ok();
    proxy.await_outcome("acme.example.test", "acme");
    run(&project, "tenant up acme").ok();
    assert_eq!(database.sql("SELECT status, settings FROM tenantry.tenants"), ["active|{}"]);
}

#[test]
fn what_would_misroute_or_could_not_be_served_is_refused_with_the_reason() {
    let (project, database) =
        landlord(&format!("{DATABASE}\ntenancy.central_domains = ['app.example.test']"));
    run(&project, "tenant create acme --domain api.hooli.example.test").ok();
    run(&project, "tenant create globex --domain globex.test").ok();
    run(&project, "tenant create soon --status pending").ok();
    database.sql(
        "INSERT INTO tenantry.domains VALUES ('Old.Globex.Test.:443', 'globex'), ('bücher.test', 'globex')",
    );
    for (line, code, reason) in [
        ("tenant create www", 2, "central site"),
        ("tenant create Initech", 2, "lower-case"),
        ("tenant create acme", 1, "already exists"),
        ("tenant create app", 1, "central domain"),
        ("tenant create hooli", 1, "api.hooli.example.test belongs to tenant acme"),
        (&format!("tenant create {}", "a".repeat(57)), 2, "Postgres would cut it"),
        ("tenant create initech --upstream defualt", 2, "did you mean `default`"),
        ("tenant create initech --dsn postgres://app:hunter2/x@db/a", 2, "percent-encode"),
        ("tenant create initech --set hunter2", 2, "KEY=VALUE"),
        ("tenant create initech --domain globex.test", 1, "already belongs to tenant globex"),
        ("tenant update acme --set database.port=x", 2, "no port"),
        ("tenant resume soon", 1, "provision it first"),
        ("domain add acme globex.example.test", 1, "subdomain of tenant globex"),
        ("domain add acme old.globex.test", 1, "already belongs to tenant globex"),
        ("domain add acme xn--bcher-kva.test", 1, "already belongs to tenant globex"),
        ("domain add acme www.globex.test", 1, "leads to tenant globex"),
        ("domain add acme www.example.test", 1, "central domain"),
        ("domain add acme https://acme.test", 2, "without scheme"),
        ("domain remove nobody.test", 1, "no tenant has registered"),
    ] {
        let ran = run(&project, line);
        ran.fails(code, reason);
        assert!(!ran.stderr.contains("hunter2"), "{ran:?}");
    }
    assert_eq!(database.sql("SELECT id FROM tenantry.tenants ORDER BY id"), ["acme", "globex", "soon"]);
}

#[test]
fn of_two_commands_that_exclude_each_other_exactly_one_succeeds() {
    let (project, _) = landlord("");
    run(&project, "tenant create acme").ok();
    for round in 0..5 {
        let lines = [format!("tenant create t{round}"), format!("domain add acme t{round}.example.test")];
        let mut codes = std::thread::scope(|scope| {
            lines
                .each_ref()
                .map(|line| scope.spawn(|| run(&project, line).code))
                .map(|ran| ran.join().unwrap())
        });
        codes.sort_unstable();
        assert_eq!(codes, [0, 1]);
    }
}

#[test]
fn a_tenant_has_one_primary_domain() {
    let (project, database) = landlord("");
    run(&project, "tenant create acme --domain m.test --domain z.test").ok();
    database.sql("INSERT INTO tenantry.domains VALUES ('Old.Test.', 'acme')");
    let domains = |line: &str| run(&project, &format!("{line} --json")).json()["domains"].clone();
    assert_eq!(domains("domain add acme a.test"), json!(["m.test", "old.test", "a.test", "z.test"]));
    assert_eq!(domains("domain remove old.test"), json!(["m.test", "a.test", "z.test"]));
    run(&project, "domain add acme z.test --primary").ok();
    assert_eq!(domains("tenant show acme"), json!(["z.test", "a.test", "m.test"]));
    assert_eq!(database.sql("SELECT domain FROM tenantry.domains WHERE is_primary"), ["z.test"]);
}

#[test]
fn a_row_that_sql_broke_can_be_listed_suspended_and_mended() {
    let (project, database) = landlord(DATABASE);
    database.sql(r"INSERT INTO tenantry.tenants (id, name, upstream, dsn) VALUES ('acme', E'a\x1b[2J', 'gone', E'x\ny')");
    assert!(run(&project, "tenant list").ok().contains(r"a\u{1b}[2J"));
    assert!(run(&project, "tenant suspend acme --json").json()["fault"].is_string());
    assert!(run(&project, "tenant update acme --dsn= --json").json()["fault"].is_null());
}

#[test]
fn tenants_in_the_config_file_are_read_but_not_written() {
    let project = Project::new(
        r#"tenants = [{ id = "globex" }, { id = "acme", name = "Äcme", status = "suspended" }]"#,
    );
    assert_eq!(run(&project, "tenant list --json").json()[1]["id"], "globex");
    for filter in ["--search äC", "--status suspended"] {
        assert_eq!(run(&project, &format!("tenant list {filter}")).ok().lines().count(), 2);
    }
    assert_eq!(run(&project, "tenant show ACME --json").json()["name"], "Äcme");
    assert!(run(&project, "tenant export").ok().contains("\nacme,Äcme,suspended,"));
    for line in ["tenant create hooli", "tenant resume acme", "tenant import x.csv", "domain add acme a.test"]
    {
        run(&project, line).fails(2, "the config file owns these tenants");
    }
}

#[test]
fn an_apps_own_tables_are_read_but_not_written() {
    let database = Database::new();
    database.sql("CREATE TABLE customers (id text); INSERT INTO customers VALUES ('Acme')");
    let project = Project::new(&format!(
        "landlord = {{ url = {:?}, query = 'SELECT id FROM customers' }}",
        database.url
    ));
    assert_eq!(run(&project, "tenant show acme --json").json()["id"], "Acme");
    assert!(run(&project, "tenant export").ok().contains("\nAcme,"));
    run(&project, "tenant delete Acme").fails(2, "your app owns");
}
