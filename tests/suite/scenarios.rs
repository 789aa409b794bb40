use factstr::testing::Scenario;

use crate::stores::*;

fn failure(test: impl FnOnce() -> Scenario) -> String {
    *std::panic::catch_unwind(std::panic::AssertUnwindSafe(test)).unwrap_err().downcast().unwrap()
}

#[test]
fn a_command_sees_only_what_its_query_finds() {
    let scenario = Scenario::new()
        .given((posted("a", 5), posted("someone else", 100)))
        .when(post("a", -6))
        .then_rejected(Insufficient(5))
        .when(post("a", 0))
        .then(())
        .when(post("a", 2_000_000))
        .then_invalid("maximum")
        .when(post("a", -2))
        .then(Posted { saw: 1, ..posted("a", -2) });
    assert_eq!(scenario.load::<Account>("a").cents, 3);
}

#[tokio::test]
async fn a_wrong_outcome_fails_with_a_diff() {
    let other_field = failure(|| Scenario::new().when(post("a", 2)).then(posted("a", 3)));
    assert!(
        other_field.contains("   \"account\": \"a\"\n-  \"cents\": 3\n+  \"cents\": 2\n"),
        "{other_field}"
    );
    let rejected = failure(|| Scenario::new().when(post("a", -1)).then(()));
    assert!(rejected.contains("-no events\n+rejected: Insufficient("), "{rejected}");
    assert!(
        failure(|| Scenario::new().when(post("a", -1)).then_rejected(Insufficient(9)))
            .contains("-    9,\n+    0,")
    );
    assert!(
        failure(|| Scenario::new().when(post("a", 1)).then_invalid("maximum")).contains("+\"posted\" v1")
    );
    assert!(failure(|| Scenario::new().given(posted("a", 2_000_000))).contains("a given event is invalid"));
}
