//! Imports from FACTSTR's and evtstore's SQLite files.

use crate::{
    bank,
    folder::{EXACT, Folder, Outcome, gzip},
};

const FACTSTR: &str = r#"
    CREATE TABLE events (sequence_number INTEGER PRIMARY KEY, occurred_at TEXT, event_type TEXT, payload TEXT);
    CREATE TABLE append_batches (first_sequence_number INTEGER PRIMARY KEY, last_sequence_number INTEGER);
    CREATE TABLE subscriber_cursors (subscriber_id TEXT, event_query TEXT, last_processed_sequence_number INTEGER);
    INSERT INTO events VALUES (1, '2020-01-01T00:00:00Z', 'counted', '3'),
        (2, '2020-01-02T00:00:00Z', 'deposited', '{"account": "a-1", "cents": 5}'),
        (3, '2020-01-03T00:00:00.123456789Z', 'deposited', '{"account": "a-1", "cents": 6}');
    INSERT INTO append_batches VALUES (2, 3);
    INSERT INTO subscriber_cursors VALUES ('view', '{"filters":[{"event_types":["deposited"]}],"min_sequence_number":null}', 1);"#;

/// With gaps in the positions, and bookmarks before the first event, within a gap, and past the last.
const EVTSTORE: &str = r#"
    CREATE TABLE events (position integer PRIMARY KEY, version integer, stream text, aggregate_id text, timestamp datetime, event text);
    CREATE TABLE bookmarks (bookmark text, position bigint);
    INSERT INTO events VALUES (2, 1, 'accounts', 'a-1', 1600000000001, '{"type":"deposited","cents":5}'),
        (5, 1, 'savings', 's-1', 1600000000002, '{"cents":6,"type":"deposited"}'),
        (10, 2, 'accounts', 'a-1', 1600000000003, '{"type":"deposited","cents":7,"__persisted":{"cents":12}}');
    INSERT INTO bookmarks VALUES ('before', 1), ('in-gap', 9), ('past', 99);"#;

fn source(sql: &str) -> Folder {
    let folder = Folder::new();
    folder.sql("old.db", sql);
    folder
}

pub fn positions(folder: &Folder, flags: &str) -> Vec<u64> {
    folder
        .run(&format!("subscribers {flags}"))
        .json()
        .iter()
        .map(|row| row["position"].as_u64().unwrap())
        .collect()
}

#[tokio::test]
async fn a_factstr_store_keeps_its_commits_times_and_cursors() {
    let folder = source(&format!(
        "{FACTSTR} INSERT INTO events VALUES (4, '2020-01-04T00:00:00Z', 'exact', '{EXACT}')"
    ));
    folder.run("query --store old.db").fails(&["factstr import SOURCE --from factstr"]);
    folder.run("import old.db --from factstr").ok();
    assert_eq!(folder.records("").iter().map(|record| record.commit_end).collect::<Vec<_>>(), [1, 3, 3, 4]);
    assert_eq!(folder.payloads("--type exact --type counted"), ["3", EXACT]);
    assert_eq!(bank::balance(&folder).await, (11, "2020-01-03T00:00:00.123456789Z".to_owned()));

    let (store, (sender, received)) = (folder.open("store.db").await, std::sync::mpsc::channel());
    let handler = move |commit: Vec<_>| std::future::ready(sender.send(commit.len()).map_err(Into::into));
    let query = factstr::EventQuery::for_event_types(["deposited"]);
    let _subscription = store.stream_to_durable("view", &query, handler).await.unwrap();
    assert_eq!(received.try_iter().collect::<Vec<_>>(), [2]);
}

#[test]
fn an_id_field_reads_a_factstr_payload() {
    let folder = source(FACTSTR);
    folder
        .run("import old.db --from factstr --id-field account=owner")
        .fails(&["sequence_number 1", "--allow-missing"]);
    folder.run("import old.db --from factstr --id-field account=owner --allow-missing").ok();
    assert_eq!(folder.numbers("--where owner=a-1"), [2, 3]);
}

#[tokio::test]
async fn evtstore_events_load_into_an_aggregate_and_bookmarks_cross_gaps() {
    let folder = source(EVTSTORE);
    folder.run("import old.db --from evtstore --id-field aggregate_id=account").says("--qualify-types");
    assert_eq!(bank::balance(&folder).await, (12, "2020-09-13T12:26:40.003Z".to_owned()));
    assert_eq!(positions(&folder, ""), [0, 2, 3]);
    let metadata = folder.records("").remove(1).metadata.to_string();
    assert_eq!(metadata, r#"{"aggregate_id":"s-1","position":5,"stream":"savings","version":1}"#);
}

#[test]
fn evtstore_tables_may_be_renamed_and_types_qualified() {
    let folder = source(&format!(
        r#"{EVTSTORE} ALTER TABLE events RENAME TO "my""log"; ALTER TABLE bookmarks RENAME TO marks"#
    ));
    let import = "import old.db --from evtstore --qualify-types --id-field aggregateId=id";
    folder.run(import).fails(&["--events-table"]);
    folder.run(&format!("{import} --events-table my\"log")).fails(&["--bookmarks-table"]);
    folder.run(&format!("{import} --events-table my\"log --bookmarks-table marks")).ok();
    assert_eq!(folder.payloads("--type savings.deposited"), [r#"{"cents":6,"id":"s-1"}"#]);
}

#[test]
fn a_source_that_has_grown_adds_its_new_events_and_moves_its_cursors() {
    let folder = source(EVTSTORE);
    folder.append(&[("earlier", "1")]);
    folder.run("import old.db --from evtstore").ok();
    folder.sql(
        "old.db",
        r#"INSERT INTO events VALUES (11, 3, 'accounts', 'a-1', 1600000000004, '{"type":"closed"}')"#,
    );
    folder.run("import old.db --from evtstore").says("Imported 1 event; the store already had 3");
    assert_eq!(positions(&folder, ""), [0, 3, 5]);
}

#[test]
fn a_cursor_at_an_event_that_was_committed_late_skips_none_of_those_stored_before_it() {
    let folder = source(EVTSTORE);
    folder.run("import old.db --from evtstore").ok();
    folder.sql(
        "old.db",
        r#"INSERT INTO events VALUES (7, 2, 'savings', 's-1', 1600000000004, '{"type":"closed"}')"#,
    );
    folder.run("import old.db --from evtstore").says("Imported 1 event;");
    // The store has the positions 2, 5, 10 and 7, and the bookmark at 9 has not passed 10.
    assert_eq!(positions(&folder, ""), [0, 2, 3]);
}

#[test]
fn a_source_in_wal_mode_is_read_whole_and_left_untouched() {
    let folder = Folder::new();
    let live = folder.sql("live.db", &format!("PRAGMA journal_mode = WAL; {FACTSTR}"));
    // What a crash leaves, and what a copy of a running store has.
    for (name, suffixes) in [("crashed.db", &["", "-wal", "-shm"][..]), ("copied.db", &["", "-wal"])] {
        for suffix in suffixes {
            folder.write(&format!("{name}{suffix}"), folder.read(&format!("live.db{suffix}")));
        }
    }
    folder.sql("closed ?#.db", &format!("PRAGMA journal_mode = WAL; {FACTSTR}"));
    let contents = || folder.files().into_iter().map(|name| (folder.read(&name), name)).collect::<Vec<_>>();
    let before = contents();
    for name in ["crashed.db", "copied.db", "closed ?#.db"] {
        let target = Folder::new();
        Outcome::of(target.command("import --from factstr").arg(folder.path(name)), b"")
            .says("Imported 3 events");
    }
    assert!(contents() == before);
    drop(live);
}

#[test]
fn a_source_is_read_while_its_writer_is_in_a_transaction() {
    let folder = Folder::new();
    let _writer =
        folder.sql("old.db", &format!("PRAGMA journal_mode = WAL; {FACTSTR} BEGIN; DELETE FROM events"));
    folder.run("import old.db --from factstr").says("Imported 3 events");
}

#[test]
fn a_database_may_come_gzipped_on_standard_input() {
    let folder = source(FACTSTR);
    folder
        .pipe(gzip(folder.read("old.db")), "import - --from factstr --no-checkpoints")
        .says("Imported 3 events");
    assert!(positions(&folder, "").is_empty());
}

#[test]
fn a_bad_source_is_named_and_makes_no_store() {
    for (sql, format, cause) in [
        (
            format!("{FACTSTR} UPDATE events SET payload = '{{' WHERE sequence_number = 3"),
            "factstr",
            r#"sequence_number 3, field "payload""#,
        ),
        (
            format!("{FACTSTR} UPDATE subscriber_cursors SET subscriber_id = ''"),
            "factstr",
            "--no-checkpoints",
        ),
        (
            format!(
                "{FACTSTR} CREATE TABLE store_metadata AS SELECT 'store_format_version' AS key, '2' AS value"
            ),
            "factstr",
            "store_format_version",
        ),
        (
            format!("{EVTSTORE} UPDATE events SET event = '{{}}' WHERE position = 5"),
            "evtstore",
            r#"position 5: there is no field "type""#,
        ),
        (EVTSTORE.to_owned(), "factstr", "not a FACTSTR store"),
    ] {
        let folder = source(&sql);
        folder.run(&format!("import old.db --from {format}")).fails(&[cause]);
        folder
            .run(&format!("import old.db --from {format} --store ./old.db"))
            .wrong_usage("the store itself");
        assert_eq!(folder.files(), ["old.db"]);
    }
}
