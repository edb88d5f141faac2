//! `run` and `migrate` while a tenant is held or moved.

use crate::estate::{DATABASES, Estate, FILES, SHARED};

#[test]
fn a_held_tenant_fails_and_the_others_go_on() {
    let estate = Estate::new(DATABASES, &[FILES]);
    estate.run("migrate --provision").ok();
    estate.file("002_seed.sql", "INSERT INTO notes DEFAULT VALUES");
    estate.run("tenant hold acme --no-nodes").ok();

    estate.run("run --tenant acme -- true").fails(1, "acme is held");
    let all = estate.run("run --all -- echo ran");
    all.fails(1, "acme is held");
    assert_eq!(all.stdout, "[globex] ran\n");
    estate.run("migrate").fails(1, "acme is held");
    let notes = || ["acme", "globex"].map(|id| estate.sql_in(id, "SELECT count(*) FROM notes").remove(0));
    assert_eq!(notes(), ["0", "1"]);

    assert!(estate.run("migrate --status").ok().contains("acme: pending"));
    estate.run("run --tenant acme --ignore-hold -- true").ok();
    estate.run("migrate --ignore-hold").ok();
    assert_eq!(notes(), ["1", "1"]);
    estate.sql("UPDATE tenantry.holds SET expires_at = now()");
    estate.run("run --all -- true").ok();
}

#[test]
fn shared_tables_are_not_migrated_while_a_tenant_is_held() {
    let estate = Estate::new(SHARED, &[FILES]);
    estate.run("tenant hold globex --no-nodes").ok();
    estate.run("migrate").fails(1, "globex is held");
    estate.run("tenant release globex").ok();
    estate.run("migrate").ok();
}

#[test]
fn a_tenant_that_moved_while_others_ran_is_not_given_its_old_database() {
    let estate = Estate::new(DATABASES, &[]);
    let new = estate.fill("postgres://app@@SERVER/@NAME_new");
    let mover = [
        env!("CARGO_BIN_EXE_tenantry"),
        "tenant",
        "move",
        "globex",
        "--no-nodes",
        "--dsn",
        &new,
        "--",
        "true",
    ];
    let ran = estate.project.run(&[&["run", "--all", "--"], &mover[..]].concat());
    ran.fails(1, "[globex] failed: globex has got another database");
}
