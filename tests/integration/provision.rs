//! Creating and dropping tenants' databases, schemas and roles.

use crate::estate::{DATABASES, Estate, FILES, OWN_ROLES, SCHEMAS};

#[test]
fn provisioning_can_be_repeated_after_a_failure() {
    let estate = Estate::new(DATABASES, &[FILES]);
    estate.sql("ALTER ROLE @NAME_app NOCREATEDB");
    estate.run("migrate --provision --tenant acme").fails(1, "needs a login with CREATEDB");
    // What a run leaves that is killed between creating the database and marking it.
    estate.sql("CREATE DATABASE @NAME_acme OWNER @NAME_app");
    estate.file("002_seed.sql", "INSERT INTO nowhere DEFAULT VALUES");
    estate.run("migrate --provision --tenant acme").fails(1, "002_seed.sql line 1");
    estate.file("002_seed.sql", "INSERT INTO notes DEFAULT VALUES");
    estate.run("migrate --provision --tenant acme").ok();
    estate.run("migrate --provision --tenant acme").ok();
    assert_eq!(estate.sql_in("acme", "SELECT count(*) FROM notes"), ["1"]);
}

#[test]
fn a_tenant_is_never_given_what_is_someone_elses() {
    let estate = Estate::new(DATABASES, &[FILES]);
    estate.sql_in(
        "data",
        "CREATE TABLE payroll (); CREATE SCHEMA tenant_acme AUTHORIZATION @NAME_app CREATE TABLE t ()",
    );
    estate.sql("INSERT INTO tenantry.tenants (id) VALUES ('data'), ('public')");
    estate.run("migrate --provision --tenant data").fails(1, "exists and was not made for this tenant");
    assert_eq!(estate.sql_in("data", "SELECT to_regclass('notes') IS NULL"), ["t"]);

    estate.configure(SCHEMAS, &[FILES]);
    estate
        .run("migrate --provision --tenant acme")
        .fails(1, "the schema tenant_acme exists and was not made");
    estate.configure(&SCHEMAS.replace("driver", "schema = '{id}', driver"), &[FILES]);
    estate.run("migrate --provision --tenant public").fails(1, "Postgres's own");
    estate.configure(SCHEMAS, &[FILES, OWN_ROLES]);
    estate.run("migrate --provision --tenant globex").fails(1, "put {id} in the DSN's user");
}

#[test]
fn the_privileged_login_goes_only_to_its_own_server() {
    let estate = Estate::new(DATABASES, &[FILES, OWN_ROLES]);
    estate.sql(r#"UPDATE tenantry.tenants SET settings = '{"database": {"host": "localhost"}}'"#);
    estate.run("migrate --provision").fails(1, "provision.servers has no login for localhost:");
}
