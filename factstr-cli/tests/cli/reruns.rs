use crate::folder::Folder;

const CSV: &str = "import - --from csv --type-field t";
const WITH_IDS: &str = "import - --from csv --type-field t --event-id-field id";
const ID: &str = "da6ce467-86b5-4665-885c-e97b6c944e06";

#[test]
fn identical_rows_are_all_kept_and_a_rerun_adds_none() {
    let folder = Folder::new();
    folder.pipe("t\na\na\na\n", CSV).says("Imported 3 events");
    folder.pipe("t\r\na\r\na\r\na", CSV).says("Imported 0 events; the store already had 3");
    assert_eq!(folder.numbers(""), [1, 2, 3]);
}

#[tokio::test]
async fn a_killed_import_is_finished_by_running_it_again() {
    const ROWS: u64 = 30_000;
    let folder = Folder::new();
    folder.write("rows.csv", (0..ROWS).fold("t,n\n".to_owned(), |rows, n| rows + &format!("a,{}\n", n / 2)));
    let (store, import) = (folder.open("store.db").await, "import rows.csv --from csv --type-field t");
    let mut child = folder.command(import).spawn().unwrap();
    while store.head().await.unwrap().sequence_number() == 0 && child.try_wait().unwrap().is_none() {}
    child.kill().unwrap();
    child.wait().unwrap();
    folder.append(&[("between", "1")]);

    folder.run(import).says("the store already had");
    let expected: Vec<_> = (0..ROWS).map(|n| format!(r#"{{"n":"{}"}}"#, n / 2)).collect();
    assert!(folder.payloads("--type a") == expected);
}

#[test]
fn two_files_that_share_a_row_and_an_id_keep_all_their_events() {
    let folder = Folder::new();
    folder.pipe("t,id\na,2_acct-1\nb,3_acct-1\n", WITH_IDS).ok();
    folder.pipe("t,id\na,2_acct-1\nc,3_acct-1\n", WITH_IDS).says("Imported 2 events.");
    assert_eq!(folder.numbers(""), [1, 2, 3, 4]);
}

#[test]
fn a_named_file_that_has_grown_adds_only_its_new_rows() {
    let (folder, import) = (Folder::new(), format!("{CSV} --source-name till-1"));
    folder.pipe("t\na\n", &import).ok();
    folder.pipe("t\na\na\n", &import).says("Imported 1 event;");
    folder.pipe("t\nb\na\na\n", &import).fails(&["line 2", "other content"]);
    assert_eq!(folder.numbers(""), [1, 2]);
}

#[test]
fn a_stored_id_with_other_content_is_an_error() {
    let folder = Folder::new();
    folder.pipe(format!("t,id\na,{ID}\n"), WITH_IDS).ok();
    folder.pipe(format!("t,id\nfirst,1\nb,{ID}\n"), WITH_IDS).fails(&["line 3", ID, "other content"]);
    folder.pipe(format!("t,id\na,{ID}\nnext,1\n"), WITH_IDS).says("Imported 1 event;");
    assert_eq!(folder.numbers(""), [1, 2]);
}

#[test]
fn an_id_that_repeats_in_one_file_needs_a_decision() {
    let (folder, twice) = (Folder::new(), format!("t,id\na,{ID}\nb,1\na,{ID}\n"));
    folder.pipe(&twice, WITH_IDS).fails(&["line 4", "also at line 2", "--skip-repeats"]);
    folder
        .pipe(format!("t,id\na,{ID}\nb,{ID}\n"), &format!("{WITH_IDS} --skip-repeats"))
        .fails(&["other content"]);
    assert!(folder.files().is_empty());
    folder.pipe(&twice, &format!("{WITH_IDS} --skip-repeats")).says("Imported 2 events");
    folder.pipe(&twice, &format!("{WITH_IDS} --new-ids --store all.db")).says("Imported 3 events");
}

#[test]
fn derived_ids_are_the_same_in_every_release() {
    let folder = Folder::new();
    folder.pipe("t,n\na,1\n", CSV).ok();
    folder.pipe("t,n\na,1\n", &format!("{CSV} --source-name till-1")).ok();
    let ids: Vec<_> = folder.records("").iter().map(|record| record.event_id.to_string()).collect();
    assert_eq!(ids, ["1a36c24c-d8f6-8375-aea8-eb043cd25e69", "9e815eaa-16ef-8ebe-abc3-26e364e07820"]);
}
