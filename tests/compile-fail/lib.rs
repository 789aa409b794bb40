//! Each file in `cases` must fail with the message beside it. After changing one, run the test with
//! `TRYBUILD=overwrite` and read the difference.

#[test]
fn each_mistake_gets_its_error() {
    trybuild::TestCases::new().compile_fail("cases/*.rs");
}

#[test]
fn each_mistake_gets_only_one_error_and_none_shows_a_hidden_name() {
    let files = std::fs::read_dir("cases").unwrap().map(|entry| entry.unwrap().path());
    let outputs: Vec<_> =
        files.filter(|file| file.extension().is_some_and(|extension| extension == "stderr")).collect();
    assert!(outputs.len() > 50);
    for file in outputs {
        let output = std::fs::read_to_string(&file).unwrap();
        assert_eq!(output.lines().filter(|line| line.starts_with("error")).count(), 1, "{file:?}");
        assert!(!output.contains("HasId") && !output.contains("E0446"), "{file:?}");
    }
}
