//! Stores that may not be written, and copies of stores that are in use.

use std::{
    fs,
    os::unix::fs::{MetadataExt, PermissionsExt},
    os::unix::process::CommandExt,
    process::Command,
};

use crate::folder::{Folder, Outcome};

fn set_mode(folder: &Folder, name: &str, mode: u32) {
    fs::set_permissions(folder.path(name), fs::Permissions::from_mode(mode)).unwrap();
}

/// Runs the program in a folder as a user whom permissions bind. Root may write anything, so it becomes `nobody`.
fn run_unprivileged(programs: &Folder, folder: &Folder, arguments: &str, input: &str) -> Outcome {
    let mut command = Command::new(programs.path("factstr"));
    command.args(arguments.split_whitespace()).current_dir(folder.path("")).env("FACTSTR_STORE", "store.db");
    command
        .stdin(std::process::Stdio::piped())
        .stdout(std::process::Stdio::piped())
        .stderr(std::process::Stdio::piped());
    if folder.path("").metadata().unwrap().uid() == 0 {
        command.uid(65534).gid(65534);
    }
    Outcome::of(&mut command, input.as_bytes())
}

#[tokio::test]
async fn a_store_that_may_not_be_written_is_read_whole_and_left_as_it_was() {
    // The checkout may be out of that user's reach. Another program copies, so that no child of this one inherits the
    // file while it is open for writing.
    let programs = Folder::new();
    assert!(
        Command::new("cp")
            .arg(env!("CARGO_BIN_EXE_factstr"))
            .arg(programs.path("factstr"))
            .status()
            .unwrap()
            .success()
    );
    set_mode(&programs, "", 0o755);

    // The second event is only in the WAL, as after a crash.
    let source = Folder::new();
    source.append(&[("first", "1")]);
    let open = source.open("store.db").await;
    source.append(&[("second", "2")]);
    let layouts: [(&[&str], u32, usize); 4] =
        [(&[""], 0o555, 1), (&[""], 0o777, 1), (&["", "-wal"], 0o555, 2), (&["", "-wal", "-shm"], 0o555, 2)];
    for (suffixes, folder_mode, events) in layouts {
        let folder = Folder::new();
        for name in suffixes.iter().map(|suffix| format!("store.db{suffix}")) {
            assert!(
                Command::new("cp")
                    .arg(source.path(&name))
                    .arg(folder.path(&name))
                    .status()
                    .unwrap()
                    .success()
            );
            set_mode(&folder, &name, 0o444);
        }
        set_mode(&folder, "", folder_mode);
        let before = folder.files();
        let run = |arguments: &str, input: &str| run_unprivileged(&programs, &folder, arguments, input);
        assert_eq!(run("export", "").ok().lines().count(), events + 2, "{suffixes:?}");
        run("verify", "").ok();
        run("append", r#"{"event_type": "third", "payload": 3}"#).fails(&["read-only"]);
        assert_eq!(folder.files(), before);
        set_mode(&folder, "", 0o755);
    }
    open.close().await;
}

#[test]
fn copy_makes_a_new_store_and_overwrites_nothing() {
    let folder = Folder::new();
    folder.append(&[("first", "1")]);
    folder.run("copy backup.db").ok();
    assert_eq!(folder.records("--store backup.db"), folder.records(""));
    folder.run("copy backup.db").fails(&["exists already"]);
    folder.run("copy other.db --store postgres://localhost/shop").wrong_usage("SQLite files");
    assert_eq!(folder.files(), ["backup.db", "store.db"]);
}
