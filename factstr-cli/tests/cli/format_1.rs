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
