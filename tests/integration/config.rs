//! The config file, and the commands that read it offline.

use std::fs;

use crate::harness::{Project, Ran};

const POOL: &str = "[upstreams.default]\nservers = [\"http://127.0.0.1:3000\"]\n";

fn check(text: impl AsRef<[u8]>, arguments: &[&str]) -> Ran {
    let project = Project::new("");
    project.write("tenantry.toml", text);
    project.run(&[&["check"], arguments].concat())
}

#[test]
fn init_writes_what_check_accepts_and_replaces_nothing_unasked() {
    let project = Project::new("");
    project.run(&["init"]).fails(1, "--force");
    for preset in ["native", "embedded", "stancl", "symfony", "spatie", "django-tenants"] {
        project.run(&["init", "--force", "--preset", preset]).ok();
        project.run(&["check"]).ok();
    }
    project.run(&["--config", "other.toml", "serve"]).fails(2, "tenantry init");
}

#[test]
fn every_example_is_valid_and_prints_a_config_that_is_valid_too() {
    let examples: Vec<_> = fs::read_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/config")).unwrap().collect();
    assert!(examples.len() >= 6);
    for example in examples {
        let printed = check(fs::read(example.unwrap().path()).unwrap(), &["--print", "--show-secrets"]).ok();
        assert_eq!(check(&printed, &["--print", "--show-secrets"]).ok(), printed);
    }
}

#[test]
fn an_error_names_the_place_and_the_fix_and_no_secret() {
    let dsn = "dsn = \"postgres://app:hunter2@db/{id}\"";
    for (text, error) in [
        ("[server]\n  lisen = []", "tenantry.toml:4:3: server.lisen: unknown key; did you mean `listen`?"),
        ("[server]\nlisten = \"hunter2\"", ":4:1: server.listen: expected a list"),
        ("[admin]\ntoken\u{a0}= \"hunter2\"", "a no-break space"),
        ("[admin]\ntoken = “hunter2”", "a curly quote"),
        ("[limits]\nidle_timeout = 30", ":4:1: limits.idle_timeout: expected a time with its unit"),
        ("[landlord]\nurl = \"postgres://app:hunter2@db", "tenantry.toml:4:"),
        (
            "[landlord]\nurl = \"mysql://app:hunter2@db/x\"",
            ":4:1: landlord.url: expected a URL that starts with postgres://",
        ),
        ("[landlord]\nurl = \"${TENANTRY_UNSET}\"", "TENANTRY_UNSET is not set"),
        ("[admin]\ntoken = \"hunter2\"", "at least 16 characters"),
        ("[[resolvers]]\ntype = \"hots\"", ":4:1: resolvers[0].type: unknown type; did you mean `host`?"),
        (
            "[[bootstrappers]]\ntype = \"database\"\ndsn = \"postgres://app:hunter2@db/{ib}\"",
            ":5:1: bootstrappers[0].dsn",
        ),
        (
            &format!(
                "[[bootstrappers]]\ntype = \"database\"\n{dsn}\n[[bootstrappers]]\ntype = \"database\"\ndriver = \"shared\""
            ),
            "a second isolation driver",
        ),
        (
            "[[bootstrappers]]\ntype = \"cache\"\n[[bootstrappers]]\ntype = \"header\"\nname = \"X_Tenant_Cache_Prefix\"\nvalue = \"a\"",
            "already writes",
        ),
        ("[[bootstrappers]]\ntype = \"cache\"\nmode = \"database\"", "needs the `database` bootstrapper"),
        ("[[bootstrappers]]\ntype = \"cache\"\nprefix = \"tenant{id}\"", "could start another's"),
        ("[env]\nDATABASE_URL = \"X-Tenant-DB-DSN\"", "no bootstrapper writes this header"),
        ("[[tenants]]\nid = \"a\"\nupstream = \"defualt\"", "unknown pool"),
        (
            "[[tenants]]\nid = \"a\"\ndomains = [\"a.test\"]\n[[tenants]]\nid = \"b\"\ndomains = [\"A.test.\"]",
            "a domain has one owner",
        ),
        ("[[tenants]]\nid = \"www\"", "`www` cannot be a tenant"),
        ("[landlord]\nurl = \"postgres://db/x\"\n[[tenants]]\nid = \"a\"", "not both"),
    ] {
        let ran = check(format!("{POOL}{text}"), &[]);
        ran.fails(2, error);
        assert!(!ran.stderr.contains("hunter2"), "{ran:?}");
    }
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let clean = format!("{POOL}[[tenants]]\nid = \"acme\"\nname = \"Ácme\"\n");
    let windows = format!("\u{feff}{}", clean.replace('\n', "\r\n"));
    let units = || windows.encode_utf16();
    let expected = check(&clean, &["--print"]).ok();
    for bytes in [
        windows.clone().into_bytes(),
        units().flat_map(u16::to_le_bytes).collect(),
        units().flat_map(u16::to_be_bytes).collect(),
    ] {
        assert_eq!(check(bytes, &["--print"]).ok(), expected);
    }
    check([POOL.as_bytes(), b"# caf\xe9"].concat(), &[]).fails(2, "line 3 is not UTF-8");
}

#[test]
fn explain_shows_verdicts_context_and_pool_with_secrets_masked() {
    let project = Project::new(
        r#"bootstrappers = [{ type = "database", dsn = "postgres://app:${file:password}@db/{id}" }]
           tenants = [{ id = "acme" }]"#,
    );
    project.write("password", "hunter/2\n");
    let explain = ["explain", "http://example.test/a", "-H", "X-Tenant-ID: ACME"];
    let told = project.run(&[&explain[..], &["--json"]].concat()).json();
    assert_eq!(told["resolvers"][0]["verdict"], "names no tenant");
    assert_eq!([&told["tenant"], &told["resolved_by"], &told["upstream"]], ["acme", "header", "default"]);
    assert_eq!(told["headers"]["x-tenant-db-dsn"], "postgres://app:***@db/acme");
    assert!(
        project.run(&[&explain[..], &["--show-secrets"]].concat()).ok().contains("app:hunter%2F2@db/acme")
    );
    assert!(project.run(&["explain", "nobody.example.test"]).ok().contains("404 tenant_not_found"));
    assert!(!project.run(&["check", "--print"]).ok().contains("hunter"));
}

#[test]
fn a_printed_config_masks_secrets_but_not_names_that_look_like_them() {
    let project = Project::new(
        r#"bootstrappers = [{ type = "database", dsn = "postgres://app:hunter2@db/{id}", password = "header" }]
           upstreams.auth = { servers = ["http://127.0.0.1:3000"], health = { path = "/up?token=hunter2" } }
           plans.turnkey.weight = 2
           env.DB_PASSWORD = "X-Tenant-DB-Password"
           tenants = [{ id = "acme", settings = { database = { password = "hunter2" } } }]"#,
    );
    let printed = project.run(&["check", "--print", "--json"]).json();
    assert_eq!(printed["bootstrappers"][0]["password"], "header");
    assert_eq!(printed["upstreams"]["auth"]["servers"][0], "http://127.0.0.1:3000");
    assert_eq!(printed["plans"]["turnkey"]["weight"], 2);
    assert!(printed["env"]["DB_PASSWORD"].as_str().unwrap().eq_ignore_ascii_case("X-Tenant-DB-Password"));
    assert!(!printed.to_string().contains("hunter2"), "{printed}");
}

#[test]
fn completions_know_the_commands() {
    assert!(Project::new("").run(&["completions", "bash"]).ok().contains("landlord"));
}
