use crate::folder::{Folder, Outcome};

#[test]
fn only_append_import_and_migrate_create_a_store() {
    let folder = Folder::new();
    for command in [
        "query",
        "tail",
        "stats",
        "verify",
        "export",
        "index add id",
        "subscribers",
        "snapshots",
        "schema show",
        "erase patient_id=p-1 --yes",
        "personal show patient_id=p-1",
    ] {
        folder.run(command).fails(&["there is no store"]);
    }
    assert!(folder.files().is_empty());
    folder.run("--store new.db migrate").says("Created");
    folder.run("migrate --store new.db").says("up to date");
    assert_eq!(folder.files(), ["new.db"]);
}

#[test]
fn wrong_usage_exits_with_2() {
    let folder = Folder::new();
    for (arguments, message) in [
        ("query []", "invalid query"),
        (r#"query {"filter":[]}"#, "unknown field"),
        ("query {} --type a", "cannot be used with"),
        (r#"tail {"limit":1}"#, "only a query's filters"),
        ("append --if {}", "--expect"),
        ("append --if {} --if {} --expect 1", "its own --expect"),
        ("append --store memory:", "would end with this command"),
        ("import x --from csv", "--type-field"),
        ("import x --type-field t", "--from json or csv"),
        ("import x --id-field a=b", "exactly as it is"),
        ("import x --from json --type-field t --qualify-types", "--from evtstore"),
        ("erase --yes", "KIND=ID"),
        ("erase patient_id= --yes", "a kind of id and an id"),
        ("erase patient_id=p-1 --from x --yes", "cannot be used with"),
        ("personal show p-1", "a kind of id and an id"),
        ("personal rotate", "FACTSTR_NEW_MASTER_KEY"),
    ] {
        folder.run(arguments).wrong_usage(message);
    }
    folder.run("dead-letters").wrong_usage("tip: use `factstr subscribers dead-letters`");
    folder.run("export backup.gz").wrong_usage("tip: name the place to write to with --out");
    Outcome::of(folder.command("query").env_remove("FACTSTR_STORE"), b"").wrong_usage("--store");
}

#[test]
fn no_message_shows_a_password() {
    let (folder, url) = (Folder::new(), "postgres://app:hunter2@/db?host=./nowhere");
    for arguments in [
        "--help".to_owned(),
        "query --help".to_owned(),
        "query --store mysql://app:hunter2@/db".to_owned(),
        "query --store postgres://app:hunter2@/db?pool_size=0".to_owned(),
        url.to_owned(),
        format!("query {url}"),
        format!("stats {url}"),
        format!("schema check {url} {url}"),
        "import mysql://app:hunter2@/db --from factstr --store new.db".to_owned(),
        "import host=x,password=hunter2 --store new.db".to_owned(),
    ] {
        let outcome = Outcome::of(folder.command(&arguments).env("FACTSTR_STORE", url), b"");
        let said = outcome.stdout + &outcome.stderr;
        assert!(!said.is_empty() && !said.contains("hunter2"), "{arguments}: {said}");
    }
}

#[test]
fn a_closed_pipe_ends_the_program_quietly() {
    let folder = Folder::new();
    folder.append(&[("a", "1")]);
    for command in
        ["query", "query --table", "tail --follow", "export", "stats", "completions bash", "--help"]
    {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        assert_eq!(
            Outcome::of(folder.command(command).stdout(writer), b"").ends(0, &[]).stderr,
            "",
            "{command}"
        );
    }
}

#[cfg(target_os = "linux")]
#[test]
fn a_full_disk_fails_an_export() {
    let folder = Folder::new();
    folder.append(&[("a", "1")]);
    let full = std::fs::File::create("/dev/full").unwrap();
    Outcome::of(folder.command("export").stdout(full), b"").fails(&["cannot write to standard output"]);
}

#[test]
fn every_command_has_an_example_and_a_completion() {
    let folder = Folder::new();
    let (help, completions) = (folder.run("--help").ok(), folder.run("completions fish").ok());
    let listed = help.split("Commands:\n").nth(1).unwrap().lines().take_while(|line| !line.is_empty());
    let commands: Vec<_> = listed
        .filter_map(|line| line[2..].split(' ').next())
        .filter(|name| !["", "help"].contains(name))
        .collect();
    assert!(commands.contains(&"import"));
    for command in commands {
        assert!(folder.run(&format!("{command} --help")).ok().contains("Example"), "{command}");
        assert!(completions.contains(command), "{command}");
    }
}

#[test]
fn every_released_command_and_flag_is_still_there() {
    for line in include_str!("../../../tests/released/a9b9994/flags.txt").lines() {
        let (command, flags) = line.split_once(": ").unwrap();
        let help = Folder::new().run(&format!("{command} --help")).ok();
        let offered: Vec<_> = help.split([' ', ',', '\n']).collect();
        assert!(flags.split(' ').all(|flag| offered.contains(&flag)), "{line}\n{help}");
    }
}
