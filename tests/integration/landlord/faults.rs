//! The native landlord when it is down, silent, locked or restored.

use std::process::Command;

use super::{EVENTS, NO_POLLING, landlord_events, native, outcome, relay::Relay};
use crate::harness::{Cluster, Database, Project, Proxy, Ran, Session, postgres_binary, wait_until};

const SUSPEND_ACME: &str = "UPDATE tenantry.tenants SET status = 'suspended' WHERE id = 'acme'";

fn await_landlord_up(proxy: &Proxy, up: u64) {
    wait_until("tenantry_landlord_up follows", || proxy.metric("tenantry_landlord_up") == Some(up));
}

#[test]
fn known_tenants_outlast_an_outage_and_a_restart_heals() {
    let cluster = Cluster::new();
    let database = cluster.database();
    let project = native(&database, "");
    let proxy = project.serve();
    cluster.stop();
    assert_eq!(outcome(&proxy, "acme.example.test"), "acme");
    assert_eq!(outcome(&proxy, "nobody.example.test"), "landlord_unavailable");
    await_landlord_up(&proxy, 0);
    assert_eq!(proxy.api("GET", "/readyz", "").status, 200);

    let latecomer = project.serve();
    assert_eq!(outcome(&latecomer, "acme.example.test"), "landlord_unavailable");
    assert_eq!(latecomer.api("GET", "/readyz", "").status, 503);

    cluster.start();
    database.sql(SUSPEND_ACME);
    for node in [&proxy, &latecomer] {
        node.await_outcome("acme.example.test", "tenant_suspended");
        node.await_outcome("nobody.example.test", "tenant_not_found");
        await_landlord_up(node, 1);
        assert_eq!(node.api("GET", "/readyz", "").status, 200);
    }
}

#[test]
fn half_open_connections_are_replaced() {
    let database = Database::new();
    let relay = Relay::to(&database);
    let proxy = native(&database, &format!("{NO_POLLING}\nlandlord.url = '{}'", relay.url)).serve();
    let listening =
        "SELECT pid FROM pg_stat_activity WHERE datname = current_database() AND query ~ '^LISTEN'";
    wait_until("the node listens for changes", || !database.sql(listening).is_empty());
    relay.freeze();
    assert_eq!(outcome(&proxy, "acme.example.test"), "acme");
    assert_eq!(outcome(&proxy, "nobody.example.test"), "landlord_unavailable");
    proxy.await_outcome("nobody.example.test", "tenant_not_found");
    database.sql(SUSPEND_ACME);
    proxy.await_outcome("acme.example.test", "tenant_suspended");
}

#[test]
fn a_closed_idle_connection_is_no_outage() {
    let database = Database::new();
    let proxy = native(&database, NO_POLLING).serve();
    let others = "FROM pg_stat_activity WHERE datname = current_database() AND application_name = 'tenantry'";
    database.sql(&format!("SELECT pg_terminate_backend(pid) {others}"));
    database.sql(SUSPEND_ACME);
    proxy.await_outcome("acme.example.test", "tenant_suspended");
    assert_eq!(outcome(&proxy, "nobody.example.test"), "tenant_not_found");
}

#[test]
fn a_restored_dump_replaces_what_the_node_knew() {
    let database = Database::new();
    let proxy = native(&database, EVENTS).serve();
    let postgres = |program: &str, arguments: &[&str]| {
        let mut command = Command::new(postgres_binary(program));
        command.current_dir(proxy.project.path("")).args(["-d", &database.url]).args(arguments);
        Ran::from(command.output().unwrap()).ok();
    };
    postgres("pg_dump", &["-Fc", "-f", "dump"]);
    database.sql(
        "DELETE FROM tenantry.tenants WHERE id = 'acme'; INSERT INTO tenantry.tenants (id) VALUES ('new')",
    );
    assert_eq!(outcome(&proxy, "new.example.test"), "new");

    database.sql("DROP SCHEMA tenantry CASCADE");
    postgres("pg_restore", &["--section=pre-data", "dump"]);
    proxy.await_output("as during a restore");
    assert_eq!(outcome(&proxy, "globex.example.test"), "globex", "empty tables are not believed");
    postgres("pg_restore", &["--section=data", "--section=post-data", "dump"]);
    proxy.await_outcome("acme.example.test", "acme");
    assert_eq!(outcome(&proxy, "new.example.test"), "tenant_not_found");

    database.sql(SUSPEND_ACME);
    proxy.await_outcome("acme.example.test", "tenant_suspended");
    assert!(!landlord_events(&proxy.project).iter().any(|event| event.ends_with("globex")));
}

#[test]
fn a_write_with_the_triggers_off_is_found_when_they_are_on_again() {
    let database = Database::new();
    let proxy = native(&database, "").serve();
    database.sql(&format!(
        "ALTER TABLE tenantry.tenants DISABLE TRIGGER USER; {SUSPEND_ACME};
         ALTER TABLE tenantry.tenants ENABLE TRIGGER USER"
    ));
    proxy.await_outcome("acme.example.test", "tenant_suspended");
}

#[test]
fn a_log_restored_from_another_cluster_hides_no_change() {
    let database = Database::new();
    let project = native(&database, "");
    database.sql("INSERT INTO tenantry.changes VALUES ('9999999999', NULL); UPDATE tenantry.pruned SET through = '9999999998'");
    let proxy = project.serve();
    database.sql(SUSPEND_ACME);
    proxy.await_outcome("acme.example.test", "tenant_suspended");
    assert_eq!(super::reads(&proxy, "full"), 1);
}

#[test]
fn a_locked_table_is_an_outage_that_passes() {
    let database = Database::new();
    native(&database, "");
    let migration = Session::open(&database.url);
    migration.sql("BEGIN; LOCK tenantry.domains");
    let proxy = Project::new(&format!("landlord.url = '{}'", database.url)).serve();
    proxy.await_output("the landlord is unavailable");
    migration.sql("COMMIT");
    proxy.await_outcome("acme.example.test", "acme");
}
