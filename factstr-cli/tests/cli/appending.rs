use serde_json::json;

use crate::folder::{EXACT, Folder, lines};

#[test]
fn the_lines_become_one_commit_with_their_payload_text() {
    let folder = Folder::new();
    let printed = folder.pipe(lines(&[("a", EXACT), ("b", "null")]), "append").json();
    assert_eq!(
        printed,
        [json!({"first_sequence_number": 1, "last_sequence_number": 2, "committed_count": 2})]
    );
    assert_eq!(folder.payloads(""), [EXACT, "null"]);
    assert!(folder.records("").iter().all(|record| record.commit_end == 2));
    assert_eq!(folder.files(), ["store.db"]);
}

#[test]
fn a_condition_that_does_not_hold_exits_with_3() {
    let (folder, line) = (Folder::new(), lines(&[("claimed", "{}")]));
    let append = |expected| {
        folder.pipe(
            &line,
            &format!(r#"append --if {{"filters":[{{"event_types":["claimed"]}}]}} --expect {expected}"#),
        )
    };
    append("none").ok();
    _ = append("none").ends(3, &["expected context version none, but it is 1"]);
    _ = append("2").ends(3, &["expected context version 2"]);
    append("1").ok();
    assert_eq!(folder.numbers(""), [1, 2]);
}

#[test]
fn a_bad_line_is_named_and_no_store_is_made() {
    let folder = Folder::new();
    for (line, cause) in [
        (r#"{"event_type":"a","payload":nope}"#, "column 30: invalid JSON"),
        (r#"{"event_type":"a"}"#, r#"no field "payload""#),
        (r#"{"event_type":"","payload":1}"#, "the event type is empty"),
        (r#"{"event_type":"a","payload":{"k":1,"k":2}}"#, "appears twice"),
        (r#"{"event_type":"a","payload":1,"tags":[]}"#, r#"field "tags""#),
        (r#"{"event_type":"a","payload":1,"idempotency_key":"k"}"#, "--idempotency-key"),
        (r#"{"event_type":"a","payload":1,"metadata":[]}"#, "metadata"),
    ] {
        folder.pipe(lines(&[("fine", "1")]) + line, "append").fails(&["line 2", cause]);
    }
    folder.pipe("\n", "append").fails(&["there are no events"]);
    assert!(folder.files().is_empty());
}

#[test]
fn an_idempotency_key_makes_a_repeat_store_nothing() {
    let folder = Folder::new();
    let append = |payload| folder.pipe(lines(&[("a", payload)]), "append --idempotency-key k");
    assert_eq!(append("1").ok(), append("1").ok());
    append("2").fails(&["other events"]);
    assert_eq!(folder.numbers(""), [1]);
}

#[test]
fn what_query_prints_can_be_appended_elsewhere() {
    let folder = Folder::new();
    folder.pipe(r#"{"event_type":"a","payload":1,"schema_version":3,"metadata":{"by":"me"}}"#, "append").ok();
    folder.pipe(folder.run("query").ok(), "append --store other.db").ok();
    let copies = folder.records("--store other.db");
    assert_eq!(copies, folder.records(""));
    assert_eq!((copies[0].schema_version, copies[0].metadata.to_string().as_str()), (3, r#"{"by":"me"}"#));
}
