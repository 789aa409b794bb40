//! What factstr says through `tracing`.

use std::{
    io,
    sync::{Mutex, Once},
};

use tracing_subscriber::fmt::format::FmtSpan;

use crate::stores::*;

static LINES: Mutex<Vec<String>> = Mutex::new(Vec::new());

struct Capture;

impl io::Write for Capture {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        LINES.lock().unwrap().push(String::from_utf8_lossy(bytes).into_owned());
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Starts keeping the whole process's lines, since the writer has a thread of its own.
pub fn capture() {
    static START: Once = Once::new();
    START.call_once(|| {
        tracing_subscriber::fmt()
            .with_max_level(tracing::Level::TRACE)
            .with_span_events(FmtSpan::NEW)
            .with_writer(|| Capture)
            .init()
    });
}

pub fn lines_with(text: &str) -> Vec<String> {
    LINES.lock().unwrap().iter().filter(|line| line.contains(text)).cloned().collect()
}

#[tokio::test]
async fn work_is_traced_without_payloads() {
    capture();
    let store = memory().await;
    let failing = |commit: Vec<EventRecord>| async move { Err(commit[0].payload.to_string().into()) };
    let stream = store.stream_all_durable("s", failing).await.unwrap();
    store.execute(post("a-private-id", 1)).await.unwrap();
    store.load::<Account>("a-private-id").await.unwrap();
    store.append(event("noted", json!({"note": "a-private-id"}))).await.unwrap();
    store.query(&having(json!({"note": "a-private-id"}))).await.unwrap();
    assert_fails!(stream.ended().await, Handler, "a-private-id");
    for span in [
        "execute{command=\"rig::ledger::Post\"}",
        "load{state=\"account\"",
        "append{events=1",
        "commit{appends=1}",
        "query:",
    ] {
        assert!(!lines_with(span).is_empty(), "{span}");
    }
    assert_eq!(lines_with("a-private-id"), [""; 0]);
}

#[tokio::test]
async fn a_scan_warns_once_and_names_the_cure() {
    capture();
    let store = memory().await;
    store.add_index("a_field_with_an_index").await.unwrap();
    for _ in 0..3 {
        store.query(&having(json!({"a_field_without_one": 1}))).await.unwrap();
        store.query(&having(json!({"a_field_with_an_index": 1}))).await.unwrap();
    }
    let warnings = lines_with("a_field_with");
    assert!(
        matches!(&warnings[..], [one] if one.contains("WARN") && one.contains("without_one") && one.contains("add_index")),
        "{warnings:?}"
    );
}
