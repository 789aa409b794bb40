//! The export that a release of format 1 wrote. It must restore in every later one.

#[allow(dead_code)]
#[path = "../../../tests/rig/pinned.rs"]
mod pinned;

use crate::folder::Folder;

#[tokio::test]
async fn an_export_restores_whole() {
    let folder = Folder::new();
    folder.pipe(include_str!("../../../tests/format-1/export.jsonl"), "import -").says("Restored 8 events");
    pinned::check(&folder.open("store.db").await, include_str!("../../../tests/format-1/catalog.json")).await;
}

#[test]
fn only_a_command_that_may_create_a_store_migrates_one() {
    let folder = Folder::new();
    folder.write("store.db", include_bytes!("../../../tests/format-1/store.sqlite"));
    assert!(folder.run("query").ok().contains("tank-filled"));
    folder.run("verify").ok();
    folder.run("migrate").says("Migrated");
    folder.run("migrate").says("up to date");
    folder.run("verify").ok();
    assert!(folder.run("migrate --print --dialect postgres --from-format 1").ok().contains("format = 2"));
}
