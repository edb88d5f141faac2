//! `tenantry run`.

use std::{io::Write, process::Stdio};

use rustix::process::{Pid, Signal, kill_process};

use crate::harness::{Project, Ran, wait_until};

fn project() -> Project {
    Project::new(
        r#"
        bootstrappers = [{ type = "database", dsn = "postgres://app@db/{id}" }, { type = "mail" }]
        env = { DATABASE_URL = "X-Tenant-DB-DSN", MAIL_FROM = "X-Tenant-Mail-From" }
        events.sinks = [{ type = "file", path = "events.jsonl" }]
        tenants = [
            { id = "acme", settings = { mail = { from = "hello@acme.test" } } },
            { id = "globex" },
            { id = "initech", status = "suspended" },
        ]
        "#,
    )
}

fn events(project: &Project) -> Vec<String> {
    let text = |event: &serde_json::Value, key: &str| event[key].as_str().unwrap_or("-").to_owned();
    let events = project.json_lines("events.jsonl");
    events
        .iter()
        .map(|event| ["tenant", "event", "resolved_by"].map(|key| text(event, key)).join(" "))
        .collect()
}

#[test]
fn the_command_gets_the_context_and_nothing_of_another_tenants() {
    let project = project();
    let binary = env!("CARGO_BIN_EXE_tenantry");
    let nested = ["run", "--tenant", "acme", "--", binary, "run", "--tenant", "globex", "--", "env"];
    let context = |output: String| {
        let is_ours =
            |line: &&str| ["TENANT_", "DATABASE_URL", "MAIL_FROM"].iter().any(|name| line.starts_with(name));
        let mut lines: Vec<_> = output.lines().filter(is_ours).collect();
        lines.sort_unstable();
        lines.join(" ")
    };
    assert_eq!(
        context(project.run(&nested).ok()),
        "DATABASE_URL=postgres://app@db/globex TENANT_DB_DSN=postgres://app@db/globex TENANT_ID=globex"
    );
    let own = context(project.run(&["run", "--tenant", "acme", "--", "env"]).ok());
    assert!(own.contains(" MAIL_FROM=hello@acme.test") && own.contains("TENANT_MAIL_FROM=hello@acme.test"));
}

#[test]
fn one_tenant_gets_the_input_the_arguments_as_typed_and_the_exit_status() {
    let project = project();
    let words =
        ["run", "--tenant", "initech", "--", "sh", "-c", r#"cat; printf %s "$0"; exit 7"#, "$HOME; *"];
    let mut run = project.command(&words).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    run.stdin.take().unwrap().write_all(b"typed ").unwrap();
    let ran = Ran::from(run.wait_with_output().unwrap());
    assert_eq!((ran.code, &*ran.stdout), (7, "typed $HOME; *"));
    assert_eq!(
        events(&project),
        [
            "initech tenant_bootstrapped -",
            "initech tenant_resolved console",
            "initech tenant_context_cleared -"
        ]
    );

    assert_eq!(project.run(&["run", "--tenant", "acme", "--", "sh", "-c", "kill -9 $$"]).code, 137);
    project.run(&["run", "--tenant", "acme", "--", "./absent"]).fails(127, "cannot start ./absent");
    project.run(&["run", "--", "true"]).fails(2, "--all");
    project
        .run(&["run", "--tenant", "acme", "nobody", "--", "touch", "ran"])
        .fails(1, "no tenant \"nobody\"");
    assert!(!project.path("ran").exists());
}

#[test]
fn a_signal_reaches_the_command_and_no_further_tenant_starts() {
    for (whom, status) in [("--tenant=acme", 9), ("--all", 143)] {
        let project = project();
        let script =
            "trap 'exit 9' TERM; echo $TENANT_ID >> started; for _ in $(seq 600); do sleep 0.05; done";
        let mut run =
            project.command(&["run", whom, "--", "sh", "-c", script]).stderr(Stdio::null()).spawn().unwrap();
        wait_until("the command runs", || !project.read("started").is_empty());
        kill_process(Pid::from_child(&run), Signal::TERM).unwrap();
        assert_eq!(run.wait().unwrap().code(), Some(status));
        assert_eq!(project.read("started"), "acme\n");
        assert_eq!(events(&project).last().unwrap(), "acme tenant_context_cleared -");
    }
}

#[test]
fn many_tenants_get_labelled_output_and_go_on_past_a_failure() {
    let project = project();
    let script = r#"printf 'one\n\ntwo'; echo oops >&2; test "$TENANT_ID" != acme"#;
    let ran = project.run(&["run", "--all", "--", "sh", "-c", script]);
    assert_eq!(ran.stdout, "[acme] one\n[acme] \n[acme] two\n[globex] one\n[globex] \n[globex] two\n");
    ran.fails(1, "[globex] oops\n");
    ran.fails(1, "failed for 1 of 2: acme\n");
    assert_eq!(events(&project).len(), 6);
}

#[test]
fn jobs_run_side_by_side() {
    let script = "touch $TENANT_ID; for _ in $(seq 600); do test -e acme -a -e globex && exit; sleep 0.05; done; false";
    project().run(&["run", "--all", "--jobs", "2", "--", "sh", "-c", script]).ok();
}
