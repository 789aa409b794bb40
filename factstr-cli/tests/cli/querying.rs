use std::io::{BufRead, BufReader};

use serde_json::json;

use crate::folder::{Folder, lines};

fn shop() -> Folder {
    let folder = Folder::new();
    let rows =
        [("added", r#"{"id":7,"by":"x"}"#), ("added", r#"{"id":"7"}"#), ("sold", r#"{"id":8,"by":"x"}"#)];
    for (day, (name, payload)) in (1..).zip(rows) {
        let line = format!(
            r#"{{"event_type":"{name}","payload":{payload},"occurred_at":"2026-03-0{day}T00:00:00Z"}}"#
        );
        folder.pipe(line, "append").ok();
    }
    folder
}

#[test]
fn filters_and_ranges_pick_the_events_they_name() {
    let folder = shop();
    for (arguments, expected) in [
        ("--type added", &[1, 2][..]),
        ("--type added --type sold", &[1, 2, 3]),
        ("--where id=7", &[1, 2]),
        (r#"--where id="7""#, &[2]),
        ("--where id=7 --where by=x", &[1]),
        ("--where id=7 --where id=8 --where by=x", &[1, 3]),
        ("--after 1 --through 2", &[2]),
        ("--since 2026-03-02 --until 2026-03-03T00:00:00Z", &[2]),
        ("--reverse --limit 2", &[3, 2]),
        (r#"{"filters":null,"min_sequence_number":2}"#, &[3]),
        (r#"{"filters":[{"event_types":null,"payload_predicates":[{"by":"x"}]}]} --reverse"#, &[3, 1]),
    ] {
        assert_eq!(folder.numbers(arguments), expected, "{arguments}");
    }
}

#[test]
fn the_context_version_ignores_ranges() {
    let folder = shop();
    assert_eq!(folder.run("query --type added --after 3 --context-version").ok(), "2\n");
    assert_eq!(folder.run("query --type lost --context-version").ok(), "none\n");
}

#[test]
fn a_payload_with_line_breaks_is_printed_on_one_line() {
    let folder = Folder::new();
    folder.append(&[("a", "{\r\n\"k\":\n1}")]);
    assert_eq!(folder.payloads(""), [r#"{  "k": 1}"#]);
}

#[test]
fn a_table_shows_control_characters_as_text() {
    let folder = Folder::new();
    folder.append(&[(r"red\u001b[31m\n", "\"\u{9b}2J\u{202e}\"")]);
    let table = folder.run("query --table").ok();
    assert!(table.starts_with("#  OCCURRED AT"), "{table}");
    assert!(table.ends_with("red\\u{1b}[31m\\n  1  \"\\u009b2J\\u202e\"\n"), "{table}");
}

#[test]
fn tail_prints_the_last_matches_oldest_first() {
    let rows = shop().run("tail -n 2").json();
    assert_eq!(rows.iter().map(|row| &row["sequence_number"]).collect::<Vec<_>>(), [2, 3]);
}

#[test]
fn following_prints_what_another_process_appends() {
    let folder = shop();
    let mut tail = folder.command("tail --follow --type sold").spawn().unwrap();
    let mut printed = BufReader::new(tail.stdout.take().unwrap()).lines();
    let stored = printed.next();
    let appended = folder.pipe(lines(&[("added", "1"), ("sold", "2")]), "append");
    let new = (appended.code == Some(0)).then(|| printed.next()).flatten();
    tail.kill().unwrap();
    tail.wait().unwrap();
    assert!(stored.unwrap().unwrap().starts_with(r#"{"sequence_number":3,"#));
    assert!(new.unwrap().unwrap().starts_with(r#"{"sequence_number":5,"#));
}

#[test]
fn following_from_past_the_end_of_the_log_is_refused() {
    shop().run(r#"tail --follow {"min_sequence_number":4}"#).fails(&["the log ends at 3"]);
}

#[test]
fn stats_count_the_events_by_type() {
    let stats = shop().run("stats").json().remove(0);
    assert_eq!((&stats["events"], &stats["commits"]), (&json!(3), &json!(3)));
    assert_eq!(
        (&stats["earliest"], &stats["latest"]),
        (&json!("2026-03-01T00:00:00Z"), &json!("2026-03-03T00:00:00Z"))
    );
    assert_eq!(stats["event_types"][0], json!({"event_type": "added", "schema_version": 1, "events": 2}));
}
