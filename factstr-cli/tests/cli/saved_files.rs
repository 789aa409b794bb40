use crate::folder::{Folder, gzip, utf16};

const CSV: &str = "type,at,owner\nopened,1600000000,Zoë\nclosed,1600000001,€ 5\n";
const JSON: &str = "{\"type\":\"opened\",\"at\":1600000000,\"owner\":\"Zoë\"}\n{\"type\":\"closed\",\"at\":1600000001,\"owner\":\"€ 5\"}\n";

/// Everything that is stored, the ids included.
#[track_caller]
fn imported(file: impl AsRef<[u8]>, flags: &str) -> String {
    let folder = Folder::new();
    folder
        .pipe(file, &format!("import - --type-field type --time-field at {flags}"))
        .says("Imported 2 events");
    folder.run("query").ok()
}

#[test]
fn encodings_line_ends_and_gzip_give_the_same_events() {
    for (text, flags) in [(CSV, "--from csv"), (JSON, "--from json")] {
        let (clean, marked) = (imported(text, flags), format!("\u{feff}{text}"));
        for saved in [
            marked.clone().into_bytes(),
            utf16(&marked),
            utf16(text),
            marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            text.replace('\n', "\r\n").into_bytes(),
            text.replace('\n', "\r").into_bytes(),
            text.replace('\n', "\n \n\n").into_bytes(),
            text.trim_end().into(),
            gzip(utf16(&marked)),
            [gzip(&text[..20]), gzip(&text[20..])].concat(),
        ] {
            assert_eq!(imported(saved, flags), clean);
        }
    }
}

#[test]
fn a_spreadsheets_layout_gives_the_same_events() {
    let clean = imported(CSV, "--from csv");
    for saved in [
        CSV.replace(',', ";"),
        CSV.replace(',', "\t"),
        CSV.replace(',', ", "),
        CSV.replace('\n', ",\n") + ",,,\n",
        format!("sep=;\n{}", CSV.replace(',', ";")),
        format!("\"Accounts, by type\n\n{CSV}"),
        CSV.replace("type,at,owner", " TYPE ,At,owner "),
        CSV.lines().map(|line| format!("\"{}\"\n", line.replace(',', "\", \""))).collect(),
    ] {
        assert_eq!(imported(&saved, "--from csv"), clean, "{saved}");
    }
    assert_eq!(imported(CSV.replace("owner", "OWNER"), "--from csv --lowercase-columns"), clean);
    assert_eq!(
        imported(format!("type:at\n{}", CSV.replace(',', ":")), "--from csv --delimiter : --header-line 2"),
        clean
    );
}

#[test]
fn an_indented_array_gives_the_same_events_as_lines() {
    let array = format!("[\n{}\n]", JSON.trim_end().replace(',', ",\n  ").replace("}\n", "},\n"));
    assert_eq!(imported(array, "--from json"), imported(JSON, "--from json"));
}

#[test]
fn a_code_page_is_never_guessed() {
    let (saved, ..) = encoding_rs::WINDOWS_1252.encode(CSV);
    Folder::new()
        .pipe(&saved, "import - --from csv --type-field type")
        .fails(&["line 2, column 21", "--encoding"]);
    assert_eq!(imported(saved, "--from csv --encoding cp1252"), imported(CSV, "--from csv"));
}

#[test]
fn a_character_that_spans_two_reads_is_kept() {
    let (folder, long) = (Folder::new(), "靴".repeat(200_000));
    folder.pipe(format!("type,text\na,{long}"), "import - --from csv --type-field type").ok();
    assert!(folder.payloads("") == [format!(r#"{{"text":"{long}"}}"#)]);
}

#[test]
fn a_file_of_another_kind_is_named_for_what_it_is() {
    let zipped = gzip(CSV);
    for (file, cause) in [
        (&b""[..], "empty"),
        (b"PK\x03\x04....", "Excel"),
        (b"SQLite format 3\0....", "--from factstr"),
        (b"{\"factstr_backup\":1}", "without --from"),
        (&zipped[..zipped.len() - 4], "truncated"),
    ] {
        Folder::new().pipe(file, "import - --from csv --type-field type").fails(&[cause]);
    }
}
