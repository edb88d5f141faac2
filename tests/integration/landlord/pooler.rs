//! The landlord behind `PgBouncer` in transaction mode.

use std::{
    net::TcpStream,
    process::{Child, Command, Stdio},
};

use super::{NO_POLLING, native, outcome, reads};
use crate::harness::{Database, Project, free_port, wait_until};

struct Pooler {
    url: String,
    process: Child,
    _folder: Project,
}

impl Pooler {
    /// Rotates over few server connections and resets each after every transaction, so that nothing
    /// that lives in a session can work by luck.
    fn before(database: &Database) -> Self {
        let (folder, port) = (Project::new(""), free_port());
        let user = if rustix::process::geteuid().is_root() { "user = nobody" } else { "" };
        let settings = format!(
            "[databases]\n* = host=127.0.0.1 port={} user=postgres\n[pgbouncer]\n{user}\n\
             listen_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\nauth_type = any\n\
             pool_mode = transaction\ndefault_pool_size = 2\nserver_round_robin = 1\nserver_reset_query_always = 1\n",
            database.port
        );
        folder.write("pgbouncer.ini", settings);
        let process =
            Command::new("pgbouncer").arg(folder.path("pgbouncer.ini")).stderr(Stdio::null()).spawn();
        let pooler =
            Self { url: Database::at(port, &database.name).url, process: process.unwrap(), _folder: folder };
        wait_until("PgBouncer listens", || TcpStream::connect(("127.0.0.1", port)).is_ok());
        pooler
    }
}

impl Drop for Pooler {
    fn drop(&mut self) {
        self.process.kill().ok();
        self.process.wait().ok();
    }
}

#[test]
#[ignore = "needs PgBouncer: tests/run pgbouncer"]
fn setup_misses_and_polling_work_through_the_pooler() {
    let database = Database::new();
    let pooler = Pooler::before(&database);
    let project = native(&database, &format!("landlord.url = '{}'", pooler.url));
    let nodes = [project.serve(), project.serve(), project.serve()];
    for id in (0..10).map(|number| format!("t{number}")) {
        database.sql(&format!("INSERT INTO tenantry.tenants (id) VALUES ('{id}')"));
        for node in &nodes {
            assert_eq!(outcome(node, &format!("{id}.example.test")), id);
        }
    }
    database.sql("UPDATE tenantry.tenants SET status = 'suspended'");
    for node in &nodes {
        node.await_outcome("acme.example.test", "tenant_suspended");
        assert_eq!((reads(node, "full"), reads(node, "failed")), (1, 0));
    }
}

#[test]
#[ignore = "needs PgBouncer: tests/run pgbouncer"]
fn listen_url_brings_notifications_past_the_pooler() {
    let database = Database::new();
    let pooler = Pooler::before(&database);
    database.sql("CREATE TABLE tenants (id int, domain text); INSERT INTO tenants VALUES (1, 'acme.test')");
    let config = format!(
        "{NO_POLLING}\nlandlord.preset = 'spatie'\nlandlord.url = '{}'\nlandlord.listen_url = '{}'",
        pooler.url, database.url
    );
    let proxy = Project::new(&config).with_landlord(&database).serve();
    assert_eq!(outcome(&proxy, "acme.test"), "1");
    for id in ["2", "3"] {
        database.sql(&format!("UPDATE tenants SET id = {id}"));
        proxy.await_outcome("acme.test", id);
    }
}

#[test]
#[ignore = "needs PgBouncer: tests/run pgbouncer"]
fn holds_and_moves_work_through_the_pooler() {
    let database = Database::new();
    let pooler = Pooler::before(&database);
    let project = native(&database, &format!("landlord.url = '{}'", pooler.url));
    let nodes = [project.serve(), project.serve()];
    project.run(&["tenant", "hold", "acme"]).ok();
    assert_eq!(nodes[1].metric("tenantry_tenants_held"), Some(1));
    project.run(&["tenant", "move", "acme", "--upstream", "default"]).ok();
    assert_eq!(outcome(&nodes[1], "acme.example.test"), "acme");
}
