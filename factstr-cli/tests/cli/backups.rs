use std::sync::atomic::{AtomicBool, Ordering};

use factstr::{EventQuery, EventRecord};

use crate::{
    bank::{self, catalog},
    databases::positions,
    folder::{EXACT, Folder, gzip, lines, utf16},
};

/// A store with everything that a backup carries.
pub async fn furnished() -> Folder {
    let folder = Folder::new();
    bank::run_mailer(&folder).await;
    let events = lines(&[("exact", EXACT), ("spread", "{\r\n\t\"payload_text\": \"\u{2028}\u{85}\"\n}")]);
    folder.pipe(events, "append --idempotency-key k-1").ok();
    folder
        .pipe(r#"{"event_type":"a","payload":null,"schema_version":2,"metadata":{"n":0.1}}"#, "append")
        .ok();
    folder.run("index add z").ok();
    folder.pipe(catalog("integer"), "schema register - --strict").ok();
    folder
}

async fn stored(folder: &Folder, name: &str) -> Vec<(String, EventRecord)> {
    let records = folder.open(name).await.query(&EventQuery::all()).await.unwrap().event_records;
    records.into_iter().map(|record| (record.payload.to_string(), record)).collect()
}

#[tokio::test]
async fn a_restored_store_equals_the_original() {
    let folder = furnished().await;
    let backup = folder.run("export").ok();
    assert_eq!(backup.lines().count(), 8);
    folder.pipe(&backup, "import - --store copy.db").says("Restored 6 events");
    assert_eq!(stored(&folder, "copy.db").await, stored(&folder, "store.db").await);
    for command in ["export", "subscribers dead-letters", "index list", "schema show"] {
        let original = folder.run(command).ok();
        assert!(!original.is_empty());
        assert_eq!(folder.run(&format!("{command} --store copy.db")).ok(), original);
    }
    assert_eq!(positions(&folder, "--store copy.db"), [2]);
    folder.pipe(lines(&[("unlisted", "1")]), "append --store copy.db").fails(&["catalog"]);
}

#[tokio::test]
async fn cursors_indexes_and_the_catalog_can_be_left_out_on_either_side() {
    let (folder, flags) = (furnished().await, "--no-checkpoints --no-indexes --no-catalog");
    let bare = folder.run(&format!("export {flags}")).ok();
    assert!(bare.contains(r#""indexed_fields":[],"catalog":null,"strict":false,"subscribers":[]"#));
    folder.pipe(folder.run("export").ok(), &format!("import - --store copy.db {flags}")).ok();
    assert_eq!(folder.run("export --store copy.db").ok(), bare);
}

#[tokio::test]
async fn a_backup_survives_gzip_and_a_windows_shell() {
    let folder = furnished().await;
    let backup = folder.run("export").ok();
    folder.run("export --out zipped.gz").ok();
    assert!(folder.read("zipped.gz").starts_with(&[0x1f, 0x8b]));
    folder.write("redirected", utf16(&format!("\u{feff}{}", backup.replace('\n', "\r\n"))));
    for file in ["zipped.gz", "redirected"] {
        folder.run(&format!("import {file} --store {file}.db")).ok();
        assert_eq!(folder.run(&format!("export --store {file}.db")).ok(), backup);
    }
}

#[test]
fn a_backup_cut_at_any_byte_is_refused() {
    let folder = Folder::new();
    folder.append(&[("é", "1")]);
    let backup = folder.run("export").ok();
    for whole in [gzip(&backup), backup.into_bytes()] {
        // One byte of a gzip file cannot be told from the start of any other file.
        folder.pipe(&whole[..1], "import - --store copy.db").fails(&[]);
        for length in (0..whole.len()).filter(|&length| length != 1) {
            folder.pipe(&whole[..length], "import - --store copy.db").fails(&["truncated"]);
        }
    }
    assert_eq!(folder.files(), ["store.db"]);
}

#[test]
fn a_damaged_backup_is_refused() {
    let folder = Folder::new();
    folder.append(&[("a", "100"), ("b", "2")]);
    let backup = folder.run("export").ok();
    let without_line_2 = backup.replace(&format!("{}\n", backup.lines().nth(1).unwrap()), "");
    for (damaged, cause) in [
        (backup.replace(r#""payload":100"#, r#""payload":900"#), "checksum"),
        (backup.replace(r#""indexed_fields":[]"#, r#""indexed_fields":["x"]"#), "checksum"),
        (without_line_2, "line 2 has event 2"),
        (backup.repeat(2), "more after the end"),
        (backup.replace(r#""factstr_backup":1"#, r#""factstr_backup":3"#), "newer release"),
        (backup.replace(r#""factstr_backup":1"#, r#""factstr_backup": 3"#), "newer release"),
        (folder.run("query").ok(), "--from"),
    ] {
        folder.pipe(damaged, "import - --store copy.db").fails(&[cause]);
    }
    folder.pipe(backup, "import - --store copy.db --dry-run").says("imports 2 events");
    assert_eq!(folder.files(), ["store.db"]);
}

#[test]
fn a_restore_goes_on_in_a_store_that_holds_its_start_and_in_no_other() {
    let folder = Folder::new();
    folder.append(&[("a", "1")]);
    let early = folder.run("export").ok();
    folder.append(&[("a", "2"), ("a", "3")]);
    let late = folder.run("export").ok();
    folder.pipe(&early, "import - --store copy.db").ok();
    folder.pipe(&late, "import - --store copy.db").says("Restored 2 events; the store already had 1");
    folder.pipe(&late, "import - --store copy.db").says("Restored 0 events");
    folder.pipe(&early, "import - --store copy.db").fails(&["not empty", "more than the backup"]);
    assert_eq!(folder.run("export --store copy.db").ok(), late);

    folder.pipe(lines(&[("a", "1")]), "append --store other.db").ok();
    folder.pipe(&late, "import - --store other.db").fails(&["not empty", "event 1 is not the backup's"]);
    assert_eq!(folder.numbers("--store other.db"), [1]);
}

#[test]
fn commits_stay_whole_across_the_chunks_of_a_restore() {
    let folder = Folder::new();
    for size in [3, 9000, 8000, 500] {
        folder.append(&vec![("a", "1"); size]);
    }
    let backup = folder.run("export").ok();
    folder.pipe(&backup, "import - --store copy.db").ok();
    assert!(folder.run("export --store copy.db").ok() == backup);
}

#[test]
fn an_export_is_whole_while_a_writer_runs() {
    let (folder, done) = (Folder::new(), AtomicBool::new(false));
    folder.append(&vec![("a", "1"); 3000]);
    let exports = std::thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Ordering::Relaxed) {
                folder.append(&[("b", "1"), ("b", "2"), ("b", "3")]);
            }
        });
        let exports: Vec<_> = (0..4).map(|_| folder.run("export")).collect();
        done.store(true, Ordering::Relaxed);
        exports
    });
    for export in exports {
        folder.pipe(export.ok(), "import - --store copy.db").ok();
    }
    let copied = folder.records("--store copy.db");
    assert!(copied.len().is_multiple_of(3) && folder.records("").starts_with(&copied));
}

#[test]
fn a_failed_export_leaves_the_earlier_file_and_the_store() {
    let folder = Folder::new();
    folder.append(&[("a", "1"), ("a", "2"), ("a", "3")]);
    folder.run("export --out backup").ok();
    let earlier = folder.read("backup");
    folder.run("export --out ./store.db").wrong_usage("would replace");
    folder.sql("store.db", "DELETE FROM factstr_events WHERE sequence_number = 2");
    folder.run("export --out backup").fails(&["2"]);
    assert_eq!(folder.read("backup"), earlier);
    assert_eq!(folder.files(), ["backup", "store.db"]);
}

#[test]
fn a_backup_in_format_1_is_restored_by_every_release() {
    const BACKUP: &str = include_str!("backup-format-1.jsonl");
    let folder = Folder::new();
    folder.pipe(BACKUP, "import -").says("Restored 3 events");
    assert_eq!(folder.run("export").ok(), BACKUP.replace("\r\n", "\n"));
}
