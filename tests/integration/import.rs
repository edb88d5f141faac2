//! `tenant import` and `tenant export`.

use serde_json::json;

use crate::tenants::{landlord, run};

#[test]
fn an_export_imports_as_the_same_tenants() {
    let (source, _) = landlord("");
    run(
        &source,
        "tenant create acme --name =1+1,\"x\" --domain z.test --domain a.test --set mail.password=hunter2",
    )
    .ok();
    run(&source, "tenant create 007 --dsn postgres://app:hunter2@db.test/a --status suspended").ok();
    let tenants = run(&source, "tenant list --json --show-secrets").json();
    assert!(run(&source, "tenant export").ok().contains(r#"acme,"'=1+1,""x""",active"#));

    for export in ["tenant export", "tenant export --json"] {
        let (copy, _) = landlord("");
        let masked = run(&source, export).ok();
        copy.write("masked", &masked);
        run(&copy, "tenant import masked").fails(1, "in place of a secret");
        copy.write("whole", run(&source, &format!("{export} --show-secrets")).ok());
        run(&copy, "tenant import whole").ok();
        assert_eq!(run(&copy, "tenant import masked --update --json").json()["unchanged"], 2);
        assert_eq!(run(&copy, "tenant list --json --show-secrets").json(), tenants);
    }
}

#[test]
fn one_bad_row_stops_all_and_every_bad_row_is_named() {
    let (project, database) = landlord("");
    run(&project, "tenant create old").ok();
    project.write(
        "t.csv",
        "id,domains,upstream\nacme,a.test,\n\nwww,,\nacme,,\nold,,\nb,A.test,\nc,acme.example.test,\nd,,nowhere\ne,,,more\n",
    );
    let ran = run(&project, "tenant import t.csv");
    for error in [
        "line 4: `www` cannot",
        "line 5: tenant acme is also in line 2",
        "line 6: tenant old already exists",
        "line 7: a.test already belongs to tenant acme",
        "line 8: acme.example.test is a subdomain",
        "line 9: unknown pool",
        "line 10: column 4 has no heading",
        "nothing was imported, because of 7 errors",
    ] {
        ran.fails(1, error);
    }
    for (file, error) in [
        ("id,domains\na,\"a.test\nb,b.test\n", "line 2: a quote opens"),
        ("id,nmae\na,A\n", "did you mean `name`"),
        ("a,A\n", "no header row"),
        ("", "no header row"),
        (r#"[{"id": "a"}, {"id": "b", "settings": "hunter2"}]"#, "entry 2: settings: expected a map"),
        (r#"[{"id": "a"}"#, "not valid JSON"),
    ] {
        project.write("t", file);
        run(&project, "tenant import t").fails(1, error);
    }
    project.write("t.csv", "id,Remarks\nacme,new\n");
    assert_eq!(run(&project, "tenant import t.csv --dry-run --skip remarks --json").json()["created"], 1);
    assert_eq!(database.sql("SELECT id FROM tenantry.tenants"), ["old"]);
}

#[test]
fn spreadsheets_are_read_as_people_save_them() {
    let (project, database) = landlord("");
    let sheet = "Kunden, Stand Mai;;;\r\n;;;\r\n ID ;Name;DOMAIN;Settings.Mail.From\r\n\r\nacme;Müller, Söhne;a.test, b.test;a@b.test\r\n;;;\r\n";
    let utf16: Vec<u8> =
        format!("\u{feff}{}", sheet.replace(';', "\t")).encode_utf16().flat_map(u16::to_le_bytes).collect();
    project.write("t.csv", encoding_rs::WINDOWS_1252.encode(sheet).0);
    run(&project, "tenant import t.csv").fails(1, "--encoding");
    for (bytes, flags) in [
        (encoding_rs::WINDOWS_1252.encode(sheet).0.into_owned(), " --encoding windows-1252"),
        (format!("\u{feff}sep=;\n{sheet}").into_bytes(), ""),
        (sheet.replace("\r\n", "\r").into_bytes(), ""),
        (utf16, ""),
    ] {
        database.sql("DELETE FROM tenantry.tenants");
        project.write("t.csv", bytes);
        run(&project, &format!("tenant import t.csv{flags}")).ok();
        let acme = run(&project, "tenant show acme --json").json();
        assert_eq!(
            json!([acme["name"], acme["domains"], acme["settings"]]),
            json!(["Müller, Söhne", ["a.test", "b.test"], { "mail": { "from": "a@b.test" } }])
        );
    }
}

#[test]
fn an_update_may_swap_domains_and_leaves_other_columns() {
    let (project, database) = landlord("");
    project.write("t.csv", "id,name,domains\na,A,a.test\nb,B,b.test\n");
    run(&project, "tenant import t.csv").ok();
    project.write("t.csv", "id,domains\na,b.test\nb,a.test\nc,\n");
    assert_eq!(run(&project, "tenant import t.csv --update").ok(), "Created 1 and updated 2; 0 unchanged.\n");
    assert_eq!(
        database.sql(
            "SELECT name, domain FROM tenantry.tenants JOIN tenantry.domains ON tenant_id = id ORDER BY id"
        ),
        ["A|b.test", "B|a.test"]
    );
}
