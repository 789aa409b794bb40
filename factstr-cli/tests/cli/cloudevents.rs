use serde_json::json;

use crate::{
    bank,
    folder::{EXACT, Folder},
};

const IMPORT: &str = "import - --from cloudevents";

fn event(id: &str, more: &str) -> String {
    format!(r#"{{"specversion":"1.0","id":"{id}","source":"bank","type":"deposited",{more}}}"#)
}

#[test]
fn our_own_cloudevents_come_back_as_the_same_events() {
    let folder = Folder::new();
    let metadata = r#"{"correlation_id":"c-1","subject":"s","deep":{"n":1}}"#;
    folder
        .pipe(
            format!(r#"{{"event_type":"a","payload":{EXACT},"schema_version":2,"metadata":{metadata}}}"#),
            "append",
        )
        .ok();
    folder.append(&[("b", "null")]);
    let exported = folder.run("export --format cloudevents --source urn:bank").ends(0, &[]);
    let first = exported.rows().remove(0);
    assert_eq!([&first["source"], &first["subject"], &first["correlationid"]], ["urn:bank", "s", "c-1"]);
    folder.pipe(&exported.stdout, &format!("{IMPORT} --store copy.db")).ok();
    assert_eq!(folder.run("query --store copy.db").ok(), folder.run("query").ok());
    folder.pipe(&exported.stdout, IMPORT).says("Imported 0 events");
}

#[tokio::test]
async fn little_es_events_load_into_an_aggregate() {
    let folder = Folder::new();
    let more = r#""subject":"a-1","time":"2020-01-02T03:04:05.678Z","datacontenttype":"json","littleEs":{"is":"PrivateEvent"},"data":{"cents":5}"#;
    let batch = format!("[\n{},\n{}\n]", event("2_a-1", more), event("3_a-1", more));
    folder.pipe(batch, &format!("{IMPORT} --id-field subject=account")).ok();
    assert_eq!(bank::balance(&folder).await, (10, "2020-01-02T03:04:05.678Z".to_owned()));
    let kept =
        json!({"source": "bank", "source_id": "2_a-1", "subject": "a-1", "littleEs": {"is": "PrivateEvent"}});
    assert_eq!(folder.run("query").json()[0]["metadata"], kept);
}

#[test]
fn data_may_be_absent_text_or_base64() {
    let folder = Folder::new();
    let events = [
        event("1", r#""subject":null"#),
        event("2", r#""datacontenttype":"text/xml","data":"<a/>""#),
        event("3", r#""datacontenttype":"application/x+json; charset=utf-8","data_base64":"eyJuIjoxfQ==""#),
        event("4", r#""data_base64":"/w==""#),
    ];
    folder.pipe(events.join("\n"), IMPORT).ok();
    assert_eq!(folder.payloads(""), ["null", r#""<a/>""#, r#"{"n":1}"#, r#"{"data_base64":"/w=="}"#]);
}

#[test]
fn what_is_no_cloudevent_is_refused() {
    let folder = Folder::new();
    for (line, cause) in [
        (r#"{"type":"a"}"#.to_owned(), "--from json"),
        (event("1", r#""data":1"#).replace("1.0", "0.3"), "only CloudEvents 1.0"),
        (event("", r#""data":1"#), r#"field "id""#),
        (event("1", r#""data":1,"data_base64":"AA==""#), "either"),
        (event("1", r#""data_base64":"!""#), "Base64"),
    ] {
        folder.pipe(line, IMPORT).fails(&["line 1", cause]);
    }
}
