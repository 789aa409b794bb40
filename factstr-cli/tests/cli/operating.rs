use serde_json::json;

use crate::{
    bank::{self, Account, catalog},
    folder::{Folder, lines},
};

#[tokio::test]
async fn verify_names_each_kind_of_damage() {
    for (damage, kind, number) in [
        ("DELETE FROM factstr_events WHERE sequence_number = 1", "gap", 1),
        ("UPDATE factstr_events SET payload = '{' WHERE sequence_number = 2", "unreadable", 2),
        ("DELETE FROM factstr_index WHERE sequence_number = 3", "index", 3),
        ("DELETE FROM factstr_events; DELETE FROM factstr_index", "checkpoint", 2),
        (r#"UPDATE factstr_events SET payload = '{"cents":"5"}' WHERE sequence_number = 1"#, "schema", 1),
    ] {
        let folder = Folder::new();
        bank::run_mailer(&folder).await;
        folder.pipe(catalog("integer"), "schema register -").ok();
        folder.run("verify").says("No problems in 3 events");
        folder.sql("store.db", damage);
        let problems = folder.run("verify").ends(1, &["problem"]).rows();
        assert!(
            problems.iter().any(|it| it["kind"] == kind && it["sequence_number"] == number),
            "{problems:?}"
        );
    }
}

#[test]
fn an_index_is_added_listed_and_rebuilt() {
    let folder = Folder::new();
    folder.append(&[("a", r#"{"a.b":1}"#), ("a", r#"{"a":{"b":1}}"#)]);
    folder.run("query --where a.b=1").says("index");
    folder.run("index add a.b").ok();
    assert_eq!(folder.run("index list").json(), [json!({"field": "a.b", "remaining": 0})]);
    folder.sql("store.db", "DELETE FROM factstr_index");
    folder.run("verify").fails(&["factstr index rebuild"]);
    folder.run("index rebuild").says("Added");
    folder.run("verify").ok();
    assert_eq!(folder.numbers("--where a.b=1"), [1]);
}

#[test]
fn a_path_is_queried_indexed_and_backed_up() {
    let folder = Folder::new();
    folder.append(&[
        ("a", r#"{"a.b":1}"#),
        ("a", r#"{"a":{"b":1},"top":2}"#),
        ("a", r#"{"a":[{"b":"1","c":2},{"b":3,"c":4}]}"#),
    ]);
    folder.run("index add --path a.b").says("indexed");
    folder.run("index add --path a.c --path a.b").ok();
    let indexes = [
        json!({"field": "a.b", "remaining": 0, "paths": [["a", "b"]]}),
        json!({"field": "a.b + a.c", "remaining": 0, "paths": [["a", "b"], ["a", "c"]]}),
    ];
    assert_eq!(folder.run("index list").json(), indexes);
    for (conditions, numbers) in [
        ("--where a.b=1", &[1][..]),
        (r"--where-path a\.b=1", &[1]),
        ("--where-path a.b=1", &[2, 3]),
        ("--where-path a.b=1 --where top=2", &[2]),
        ("--where-path a.b=1 --where-path a.c=4", &[]),
        ("--where-path a.b=1 --where-path a.b=3 --where-path a.c=4", &[3]),
    ] {
        assert_eq!(folder.numbers(conditions), numbers, "{conditions}");
    }
    folder.run("query --where-path a..b=1").wrong_usage("empty name");
    folder.run("query --where-path a=1 --where-path a.b=1").wrong_usage("overlap");
    folder.run("query --where a=1 --where-path a.b=1").wrong_usage("both");
    folder.run("index add").wrong_usage("FIELD");

    folder.run("export --out backup.jsonl").ok();
    folder.run("import backup.jsonl --store copy.db").ok();
    assert_eq!(folder.run("index list --store copy.db").json(), indexes);
    folder.run("verify --store copy.db").ok();
}

#[tokio::test]
async fn a_subscriber_shows_its_lag_and_can_be_moved_or_removed() {
    let folder = Folder::new();
    bank::run_mailer(&folder).await;
    let status = || folder.run("subscribers").json().remove(0);
    assert_eq!([&status()["position"], &status()["lag"], &status()["dead_letters"]], [2, 1, 1]);
    for (place, lag) in [("beginning", 3), ("1", 2), ("end", 0)] {
        folder.run(&format!("subscribers reset mailer --to {place}")).ok();
        assert_eq!(status()["lag"], lag);
    }
    folder.run("subscribers reset mailer --to 4").fails(&["the log ends at 3"]);
    folder.run("subscribers remove mailer").ok();
    assert_eq!(folder.run("subscribers list").ok(), "");
}

#[tokio::test]
async fn a_dead_letter_is_listed_retried_and_discarded() {
    let folder = Folder::new();
    bank::run_mailer(&folder).await;
    let letter = || folder.run("subscribers dead-letters mailer").json().remove(0);
    assert!(letter()["error"].as_str().unwrap().contains("unlucky"));
    folder.run("subscribers retry mailer 2").ok();
    assert_eq!(letter()["retry_requested"], true);
    folder.run("subscribers discard mailer 2").ok();
    assert_eq!(folder.run("subscribers dead-letters").ok(), "");
    folder.run("subscribers dead-letters maler").fails(&["no subscriber"]);
}

#[tokio::test]
async fn the_event_that_a_subscriber_is_stuck_at_is_parked_on_request() {
    let folder = Folder::new();
    bank::run_mailer(&folder).await;
    folder.append(&[("deposited", r#"{"account":"a-1","cents":13}"#)]);
    folder.run("subscribers park mailer 2").fails(&["already past"]);
    folder.run("subscribers park mailer 4").says("will park event 4");
    bank::catch_up_mailer(&folder, factstr::ReactorOptions::new()).await;
    assert_eq!(folder.run("subscribers dead-letters mailer").json()[1]["sequence_number"], 4);
}

#[test]
fn the_printed_sql_names_the_schema_whatever_else_the_url_holds() {
    for url in ["postgres://me:a?b@host/db?schema=north", "postgres://host/db?schema=north&user=me@example"] {
        assert!(Folder::new().run(&format!("migrate --print --store {url}")).ok().contains("\"north\""));
    }
}

#[tokio::test]
async fn pruning_keeps_current_snapshots_unless_told_otherwise() {
    let folder = Folder::new();
    folder.append(&[("deposited", r#"{"account":"a-1","cents":5}"#)]);
    let store = folder.open("store.db").await;
    store.save_snapshot::<Account>("a-1").await.unwrap();
    store.close().await;
    for flags in ["", "--all --older-than 30d", "--all --name other"] {
        folder.run(&format!("snapshots prune {flags}")).says("Removed 0 snapshots");
    }
    assert_eq!(folder.run("snapshots").json()[0]["name"], "account");
    folder.run("snapshots prune --all").says("Removed 1 snapshot.");
    assert_eq!(folder.run("snapshots list").ok(), "");
}

#[test]
fn schema_check_fails_on_a_breaking_change() {
    let folder = Folder::new();
    folder.write("old.json", format!("\u{feff}{}", catalog("integer")));
    folder.write("new.json", catalog("number"));
    assert!(folder.run("schema check old.json new.json").ok().starts_with("safe"));
    assert!(folder.run("schema check new.json old.json").ends(1, &["not safe"]).stdout.contains("cents"));
    assert!(folder.run("schema check old.json new.json --json").json().is_empty());
    let finding = folder.run("schema check new.json old.json --json").ends(1, &[]).rows().remove(0);
    assert_eq!(
        [&finding["kind"], &finding["event_type"], &finding["path"]],
        ["breaking", "deposited", "/cents"]
    );
    folder.run("schema check old.json missing.json").fails(&["missing.json"]);
}

#[test]
fn schema_export_writes_every_format() {
    let folder = Folder::new();
    for format in ["json-schema", "typescript", "python", "asyncapi", "markdown"] {
        folder.pipe(catalog("integer"), &format!("schema export - --format {format} --out out")).ok();
    }
    assert_eq!(std::fs::read_dir(folder.path("out")).unwrap().count(), 5);
}

#[test]
fn a_registered_catalog_guards_appends_and_its_own_replacement() {
    let folder = Folder::new();
    folder.run("migrate").ok();
    folder.pipe(catalog("integer"), "schema register - --strict").ok();
    folder.pipe(lines(&[("deposited", r#"{"cents":"5"}"#)]), "append").fails(&["cents"]);
    folder.pipe(lines(&[("other", "1")]), "append").fails(&["catalog"]);
    folder.pipe(catalog("string"), "schema register -").fails(&["--force"]);
    folder.pipe(catalog("string"), "schema register - --force --no-strict").ok();
    folder.append(&[("deposited", r#"{"cents":"5"}"#), ("other", "1")]);
    assert!(folder.run("schema show").ok().contains(r#""string""#));
}

#[test]
fn the_printed_sql_makes_a_store() {
    let folder = Folder::new();
    let sql = folder.run("migrate --print").ok();
    assert!(folder.files().is_empty());
    folder.sql("store.db", &sql);
    folder.run("verify").says("No problems in 0 events");
}
