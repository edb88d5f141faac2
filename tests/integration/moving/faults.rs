//! Moves that are killed, frozen, cut off or fail, each under continuous writes.

use rustix::process::Signal;

use super::scene::Scene;
use crate::{
    harness::{Session, wait_until},
    holding::{ACME, GLOBEX, Running, await_parked, name_of},
};

const SHORT_LEASE: [&str; 2] = ["--lease", "4s"];
/// Outlasts the test, so that only the mover can have ended the hold.
const LONG_LEASE: [&str; 2] = ["--lease", "1h"];

/// Starts a move that stops with its fence committed, at the switch, until the session ends.
fn stall_at_the_switch(scene: &Scene, lease: &[&str]) -> (Running, Session) {
    let session = Session::open(&scene.landlord.url);
    session.sql("BEGIN; SELECT FROM tenantry.tenants WHERE id = 'acme' FOR UPDATE");
    let mover = scene.start_move(lease);
    scene.await_blocked(&scene.landlord, "WITH unchanged");
    (mover, session)
}

#[test]
fn killed_while_the_nodes_finish_their_requests() {
    let scene = Scene::new();
    let (traffic, session) = (scene.traffic(), Session::open(&scene.old.url));
    session.sql("BEGIN; LOCK notes IN SHARE MODE");
    scene.await_blocked(&scene.old, "INSERT");
    let mover = scene.start_move(&SHORT_LEASE);
    scene.first.await_output("holding tenant acme");
    drop((mover, session));
    scene.assert_served_from(&scene.old, traffic);
}

#[test]
fn killed_while_it_fences() {
    let scene = Scene::new();
    let (traffic, session) = (scene.traffic(), Session::open(&scene.old.url));
    session.sql("BEGIN; LOCK notes IN ROW EXCLUSIVE MODE");
    let mover = scene.start_move(&SHORT_LEASE);
    scene.await_blocked(&scene.old, "tenantry_fence");
    drop((mover, session));
    scene.assert_served_from(&scene.old, traffic);
}

#[test]
fn killed_while_it_copies() {
    let scene = Scene::new();
    scene.wrap_restore("pause; exit 1");
    let (traffic, mover) = (scene.traffic(), scene.start_move(&SHORT_LEASE));
    scene.await_pause();
    drop(mover);
    scene.go_on();
    traffic.await_writes(&[ACME]);
    scene.straggle().unwrap();

    scene.wrap_restore(r#"real "$@""#);
    scene.run_move(&[]).ok();
    scene.assert_served_from(&scene.new, traffic);
}

#[test]
fn killed_while_it_verifies() {
    let scene = Scene::new();
    scene.wrap_restore(r#"real "$@"; pause"#);
    let (traffic, mover) = (scene.traffic(), scene.start_move(&SHORT_LEASE));
    scene.await_pause();
    let session = Session::open(&scene.new.url);
    session.sql("BEGIN; LOCK pg_largeobject_metadata");
    scene.go_on();
    scene.await_blocked(&scene.new, "md5");
    drop((mover, session));
    scene.assert_served_from(&scene.old, traffic);
    scene.run_move(&[]).fails(1, "is not empty: it has public.notes");
}

#[test]
fn killed_with_its_fence_up_and_a_switch_that_arrives_too_late() {
    let scene = Scene::new();
    let traffic = scene.traffic();
    let (mover, session) = stall_at_the_switch(&scene, &SHORT_LEASE);
    drop(mover);
    traffic.await_writes(&[ACME]);
    drop(session);
    let switching = "SELECT FROM pg_stat_activity
                     WHERE datname = current_database() AND query ~ '^\\s*WITH unchanged'";
    wait_until("the orphaned switch has run", || scene.landlord.sql(switching).is_empty());
    assert_eq!(scene.landlord.sql("SELECT count(dsn) FROM tenantry.tenants"), ["0"]);
    scene.straggle().unwrap();

    // The lapsed fence must not travel with the next copy.
    scene.landlord.sql(&format!("DROP DATABASE {}", scene.new.name));
    scene.run_move(&[]).ok();
    assert_eq!(scene.new.sql("SELECT count(*) FROM pg_proc WHERE proname = 'tenantry_fence'"), ["0"]);
    scene.assert_served_from(&scene.new, traffic);
}

#[test]
fn killed_as_its_switch_commits() {
    let scene = Scene::new();
    let traffic = scene.traffic();
    drop(stall_at_the_switch(&scene, &LONG_LEASE));
    scene.assert_served_from(&scene.new, traffic);

    let is_permanent = "SELECT prosrc LIKE '%''infinity''%' FROM pg_proc WHERE proname = 'tenantry_fence'";
    wait_until("a node has finished the fence", || scene.old.sql(is_permanent) == ["t"]);
    assert!(scene.straggle().unwrap_err().contains("has moved"));
    assert_eq!(scene.run_move(&[]).ok(), "acme is there already.\n");
}

#[test]
fn a_mover_whose_lease_ran_out_cannot_switch() {
    let scene = Scene::new();
    scene.wrap_restore(r#"real "$@"; pause"#);
    let (traffic, mover) = (scene.traffic(), scene.start_move(&SHORT_LEASE));
    scene.await_pause();
    mover.signal(Signal::STOP);
    scene.go_on();
    traffic.await_writes(&[ACME]);
    mover.signal(Signal::CONT);
    mover.finish().fails(1, "acme was not moved");
    scene.assert_served_from(&scene.old, traffic);
}

#[test]
fn a_change_to_the_row_during_the_move_stops_the_switch_and_lifts_the_fence() {
    let scene = Scene::new();
    let traffic = scene.traffic();
    let (mover, session) = stall_at_the_switch(&scene, &LONG_LEASE);
    session.sql("UPDATE tenantry.tenants SET upstream = 'default' WHERE id = 'acme'; COMMIT");
    mover.finish().fails(1, "acme was not moved");
    scene.assert_served_from(&scene.old, traffic);
}

#[test]
fn a_copy_that_fails_or_differs_or_is_stopped_leaves_the_tenant_where_it_was() {
    let scene = Scene::new();
    let traffic = scene.traffic();
    scene.wrap_restore("echo no space left >&2; exit 3");
    scene.run_move(&LONG_LEASE).fails(1, "no space left");
    scene.run_move(&["--lease", "1h", "--", "false"]).fails(1, "false failed");

    scene.wrap_restore("pause");
    let mover = scene.start_move(&LONG_LEASE);
    scene.await_pause();
    scene.run_move(&[]).fails(1, "is being moved");
    scene.project.run(&["tenant", "hold", "acme"]).fails(1, "is being moved");
    mover.signal(Signal::TERM);
    mover.finish().fails(1, "interrupted");
    scene.go_on();

    let mover = scene.start_move(&LONG_LEASE);
    scene.await_pause();
    scene.project.run(&["tenant", "release", "acme"]).ok();
    mover.finish().fails(1, "someone released it");
    scene.go_on();

    scene.wrap_restore(r#"real "$@"; psql "$3" -c "UPDATE notes SET text = 'garbled' WHERE id = 1""#);
    scene.run_move(&LONG_LEASE).fails(1, "the copy of public.notes differs");
    scene.assert_served_from(&scene.old, traffic);
}

#[test]
fn a_node_that_is_cut_off_stops_the_move_and_is_named() {
    let scene = Scene::new();
    let traffic = scene.traffic();
    scene.second.cut_off();
    scene.run_move(&["--timeout", "1s"]).fails(1, &name_of(&scene.second.node, &scene.landlord));
    scene.assert_served_from(&scene.old, traffic);
}

#[test]
fn a_node_that_is_cut_off_after_acknowledging_parks_until_it_has_the_new_row() {
    let scene = Scene::new();
    scene.wrap_restore(r#"pause; real "$@""#);
    let (traffic, mover) = (scene.traffic(), scene.start_move(&[]));
    scene.await_pause();
    scene.second.cut_off();
    scene.go_on();
    let ran = mover.finish();
    assert!(ran.stderr.contains("goes on parking"), "{ran:?}");
    ran.ok();
    traffic.await_writes(&[GLOBEX]);
    await_parked(&scene.second.node, 1);
    scene.second.reconnect();
    scene.assert_served_from(&scene.new, traffic);
}
