//! Each file in `cases` must fail with the message beside it. After changing one, run the test with
//! `TRYBUILD=overwrite` and read the difference.

#[test]
fn each_mistake_gets_its_error() {
    trybuild::TestCases::new().compile_fail("cases/*.rs");
}
