use serde_json::json;

use crate::{
    bank::{self, catalog},
    folder::{EXACT, Folder},
};

const JSON: &str = "import - --from json --type-field t";
const CSV: &str = "import - --from csv --type-field t";

#[test]
fn payload_text_survives_every_mapping() {
    let members = &EXACT[1..EXACT.len() - 1];
    let with_id = format!(r#"{{{members},"key":18446744073709551617}}"#);
    for (input, arguments, expected) in [
        (format!(r#"{{"t":"a",{members}}}"#), JSON.to_owned(), EXACT),
        (
            format!(r#"{{"t":"a","p":{EXACT},"id":18446744073709551617}}"#),
            format!("{JSON} --payload-field p --id-field id=key"),
            &with_id,
        ),
        (format!("t,p\na,\"{}\"", EXACT.replace('"', "\"\"")), format!("{CSV} --payload-field p"), EXACT),
    ] {
        let folder = Folder::new();
        folder.pipe(input, &arguments).ok();
        assert_eq!(folder.payloads(""), [expected]);
    }
}

#[test]
fn versions_ids_and_metadata_are_mapped_and_other_fields_are_kept() {
    let (folder, id) = (Folder::new(), "da6ce467-86b5-4665-885c-e97b6c944e06");
    let row = format!(
        r#"{{"head":{{"t":"a"}},"id":"{id}","v":2,"p":{{}},"m":{{"causationId":"c","seq":1}},"seq":2,"big":18446744073709551617}}"#
    );
    let flags = "--payload-field p --event-id-field id --version-field v --metadata-field m";
    folder.pipe(row, &format!("import - --from json --type-field head.t {flags}")).ok();
    let record = folder.run("query").json().remove(0);
    assert_eq!(
        [&record["event_type"], &record["event_id"], &record["schema_version"]],
        [&json!("a"), &json!(id), &json!(2)]
    );
    let metadata = r#"{"big":18446744073709551617,"causationId":"c","causation_id":"c","head":{"t":"a"},"seq":1,"source_seq":2}"#;
    let printed = folder.run("query").ok();
    assert!(printed.contains(&format!("\"metadata\":{metadata}")), "{printed}");
}

#[test]
fn csv_cells_stay_strings_as_they_are_written() {
    let folder = Folder::new();
    folder.pipe("t,n,note,empty,quoted\na,007, x ,,\"1,\"\"2\"\"\n3\"\n", CSV).ok();
    assert_eq!(folder.payloads(""), [r#"{"n":"007","note":" x ","empty":"","quoted":"1,\"2\"\n3"}"#]);
}

#[tokio::test]
async fn json_and_csv_events_load_into_an_aggregate() {
    for (input, arguments) in [
        (
            "T;When;Account;Cents\ndeposited;1600000000;a-1;5\n",
            format!("{CSV} --id-field account=account --json-column cents"),
        ),
        (
            r#"{"t":"deposited","when":1600000000000,"id":"a-1","p":{"cents":5}}"#,
            format!("{JSON} --payload-field p --id-field id=account"),
        ),
    ] {
        let folder = Folder::new();
        folder.pipe(input, &format!("{arguments} --time-field when")).ok();
        assert_eq!(bank::balance(&folder).await, (5, "2020-09-13T12:26:40Z".to_owned()));
    }
}

#[test]
fn a_bad_json_row_is_reported_with_line_column_and_cause() {
    let (folder, good) = (Folder::new(), r#"{"t":"a","p":{},"id":1,"v":1}"#);
    for (row, message) in [
        (r#"{"t":"é","p":NaN}"#, "line 2, column 14: invalid JSON"),
        (r#"{"t":"a","p":{}"#, "line 2, column 1: invalid JSON: the object that starts here is not closed"),
        (r#"{"t":"a"#, "line 2, column 8: invalid JSON: the line ends within a string"),
        ("17", "line 2, column 1: expected a JSON object"),
        (r#"{"t":"a","t":"b"}"#, r#"line 2, column 14, field "t": it appears twice"#),
        (r#"{"id":1,"t":true}"#, r#"line 2, column 13, field "t": expected a string"#),
        (r#"{"t":"a","id":1,"v":0}"#, r#"line 2, column 21, field "v": a schema version"#),
        (r#"{"t":"a","id":1,"v":1}"#, r#"line 2, column 1: there is no field "p""#),
        (r#"{"t":"a","p":{},"v":1}"#, r#"line 2, column 1: there is no field "id""#),
        (r#"{"t":"a","id":1,"v":1,"p":3}"#, "the payload is no object"),
        (r#"{"t":"a","id":1,"v":1,"p":{"key":2}}"#, "would replace the payload's 2 with 1"),
        (r#"{"t":"a","id":1,"v":1,"p":{"n":1e999}}"#, "line 2, column 1: event \"a\": the payload"),
    ] {
        let arguments = format!("{JSON} --payload-field p --id-field id=key --version-field v");
        folder.pipe(format!("{good}\n{row}\n{good}\n"), &arguments).fails(&[message]);
    }
    folder.pipe(format!("[{good},\n{good}"), JSON).fails(&["line 2", "truncated"]);
    assert!(folder.files().is_empty());
}

#[test]
fn a_bad_csv_row_is_reported_with_line_column_and_cause() {
    let folder = Folder::new();
    for (rows, message) in [
        ("a,1,2", "line 4, column 3: the row has 3 cells, and the header has 2"),
        ("a", "line 4, column 1: the row has 1 cell,"),
        (",1", r#"line 4, column 1, field "t": it is empty"#),
        ("a,\"1\nb,2\n", "line 4, column 2: the quote that opens this cell is not closed"),
        ("a,\"1\nb,\"2\n", "line 4, column 2: text follows the cell's closing quote"),
        ("t,n", "line 4, column 1: the header is repeated"),
        ("\u{feff}t,n", "line 4, column 1: the header is repeated"),
        ("\u{feff}\"t\",\"n\"", "line 4, column 1: the header is repeated"),
    ] {
        folder.pipe(format!("t,n\r\na,\"two\r\nlines\"\r\n{rows}"), CSV).fails(&[message]);
    }
    folder.pipe("t,n,n\n", CSV).fails(&[r#"line 1, column 3: a second column is named "n""#]);
    folder.pipe("Title\nkind;n\n", CSV).fails(&[r#"columns ["t"]; line 2 has ["kind", "n"]"#]);
    assert!(folder.files().is_empty());
}

#[test]
fn rows_that_lack_a_payload_or_an_id_can_be_allowed() {
    let folder = Folder::new();
    let rows = r#"{"t":"a","id":1} {"t":"a","p":{"n":1}} {"t":"a","id":1,"p":3}"#;
    folder.pipe(rows, &format!("{JSON} --payload-field p --id-field id=key --allow-missing")).ok();
    assert_eq!(folder.payloads(""), [r#"{"key":1}"#, r#"{"n":1}"#, "3"]);
}

#[test]
fn a_late_row_that_breaks_the_catalog_leaves_the_store_as_it_was() {
    let folder = Folder::new();
    folder.run("migrate").ok();
    folder.pipe(catalog("integer"), "schema register -").ok();
    let rows = format!("t,cents\n{}deposited,0.5\n", "deposited,1\n".repeat(9000));
    for flags in ["", "--dry-run"] {
        folder.pipe(&rows, &format!("{CSV} --json-column cents {flags}")).fails(&["line 9002", "cents"]);
    }
    assert_eq!(folder.run("query").ok(), "");
}

#[test]
fn a_dry_run_creates_no_store() {
    let folder = Folder::new();
    folder.pipe("t\na\n", &format!("{CSV} --dry-run")).says("imports 1 event.");
    assert!(folder.files().is_empty());
}

#[test]
fn an_id_field_of_a_table_may_be_a_column_or_a_field_of_the_payload_column() {
    let (folder, import) = (Folder::new(), format!("{CSV} --payload-field p --id-field id=key"));
    folder.pipe("t,p\na,{\"id\":1}\n", &import).ok();
    folder.pipe("t,p,ID\na,{},2\n", &import).ok();
    folder.pipe("t,p\na,{}\n", &import).fails(&["line 2", "--id-field"]);
    assert_eq!(folder.payloads(""), [r#"{"id":1,"key":1}"#, r#"{"key":"2"}"#]);
}
