//! Tables and schemas made by django-tenants itself.

use std::process::Command;

use super::{context, outcome, relay::Relay};
use crate::harness::{Database, Project, Ran, Session, wait_until};

/// Runs a command of the Django project in tests/suites/django-tenants.
fn django(database: &Database, arguments: &[&str]) -> String {
    let mut command = Command::new("django-admin");
    command.args(arguments);
    command.env("DATABASE_NAME", &database.name).env("DATABASE_PORT", database.port.to_string());
    Ran::from(command.output().unwrap()).ok()
}

#[test]
#[ignore = "needs django-tenants: tests/run django-tenants"]
fn hosts_schemas_and_cache_keys_agree_with_the_package() {
    let database = Database::new();
    let python =
        |code: &str| django(&database, &["shell", "-v0", "-c", &format!("from scenes import *; {code}")]);
    django(&database, &["makemigrations", "customers"]);
    django(&database, &["migrate_schemas", "--shared"]);
    python(
        "sign_up('public', 'site.test'); sign_up('acme', 'acme.test', 'shop.example.test'); sign_up('Big-Co', 'big.test', 'www.only.test')",
    );

    let relay = Relay::to(&database);
    let project = Project::new(&format!(
        "landlord = {{ url = '{}', preset = 'django-tenants', snapshot = 'copy' }}
         bootstrappers = [{{ type = 'database', dsn = '{}' }}, {{ type = 'cache' }}]",
        relay.url, database.url
    ));
    project.run(&["landlord", "setup"]).ok();
    let proxy = project.serve();
    let hosts = "site.test www.site.test acme.test www.acme.test:8000 shop.example.test big.test \
                 acme.example.test api.acme.test only.test www.only.test";
    let verdicts = python(&format!("resolve('{hosts}')"));
    assert_eq!(verdicts.lines().count(), 10);
    for (host, verdict) in hosts.split(' ').zip(verdicts.lines()) {
        let reply = proxy.get(host, "/");
        match verdict {
            "404" => assert_eq!(reply.status, 404, "{host}"),
            "public" => assert_eq!(reply.outcome(), "(central)", "{host}"),
            schema => assert_eq!(reply.outcome(), schema, "{host}"),
        }
    }
    assert_eq!(proxy.get_with("site.test", "/", &["X-Tenant-ID: public"]).outcome(), "tenant_not_found");

    for (host, schema) in [("acme.test", "acme"), ("big.test", "Big-Co")] {
        let seen = proxy.get(host, "/").seen();
        let session = Session::open(seen.header("x-tenant-db-dsn").unwrap());
        assert_eq!(session.sql("SELECT name FROM auth_group"), [format!("staff of {schema}")]);
        assert_eq!(session.sql("SELECT count(*) FROM customers_client"), ["3"]);
        let key = format!("{}:1:key\n", seen.header("x-tenant-cache-prefix").unwrap());
        assert_eq!(python(&format!("cache_key('{schema}')")), key);
    }

    python("sign_up('late', 'late.test')");
    assert_eq!(context(&proxy, "late.test")[2], "db-schema: late");
    wait_until("the snapshot is written", || project.read("copy").contains("late.test"));
    relay.cut();
    assert_eq!(outcome(&project.serve(), "site.test"), "(central)");
}
