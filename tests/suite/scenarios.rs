use std::time::Duration;

use factstr::testing::Scenario;

use crate::{
    composite_ids::{Enrolled, enrol, enrolled},
    stores::*,
};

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

#[test]
fn history_has_its_own_dates_and_the_clock_moves_when_it_is_told_to() {
    let scenario = Scenario::from_builder(Store::builder().clock(|| time(50)))
        .given_at(time(7), [posted("a", 1), posted("a", 1)])
        .given(posted("a", 1))
        .after(Duration::from_secs(10))
        .given(posted("a", 1))
        .at(time(1000))
        .after(Duration::from_secs(1))
        .when(post("a", 1))
        .then(Posted { saw: 4, ..posted("a", 1) });
    let history = scenario.store().history::<Account>("a").unwrap();
    let times: Vec<_> = history.iter().map(|entry| entry.record.occurred_at).collect();
    assert_eq!(times, [7, 7, 50, 60, 1001].map(time));
}

/// A payment enrols its student in the course of the account's name, and an enrolment in "a" leads to one in "b".
struct Registrar;

#[reactor(name = "registrar")]
impl Registrar {
    #[on]
    async fn posted(&self, event: &Posted, reaction: &Reaction) -> Result<(), String> {
        reaction
            .execute(enrol(event.cents as u32, &event.account))
            .await
            .map(drop)
            .map_err(|error| error.to_string())
    }

    #[on]
    async fn enrolled(&self, event: &Enrolled, reaction: &Reaction) {
        if event.course_id == "a" {
            reaction.execute(enrol(event.student_id, "b")).await.unwrap();
        }
    }
}

struct Echo;

#[reactor(name = "echo")]
impl Echo {
    #[on]
    async fn posted(&self, event: &Posted, reaction: &Reaction) {
        reaction.store().append_events(event.clone()).await.unwrap();
    }
}

#[test]
fn a_reactor_gets_the_events_of_later_steps_and_its_commands_are_checked() {
    Scenario::new()
        .given(posted("a", 9))
        .with_reactor(Registrar)
        .then_commands(())
        .given(posted("a", 1))
        .then_commands([enrol(1, "a"), enrol(1, "b")])
        .when(post("c", 2))
        .then(posted("c", 2))
        .then_commands(enrol(2, "c"));

    let started = || Scenario::new().with_reactor(Registrar);
    let other = failure(|| started().given(posted("c", 1)).then_commands(enrol(2, "c")));
    assert!(other.contains("-    student_id: 2,\n+    student_id: 1,"), "{other}");
    let unexpected = failure(|| started().given(posted("c", 1)).then_commands(()));
    assert!(unexpected.contains("-no commands\n+Enrol { .. }"), "{unexpected}");
    let failed = failure(|| started().given((enrolled(1, "c"), posted("c", 1))));
    assert!(failed.contains("\"registrar\"") && failed.contains("at event 2"), "{failed}");
    assert!(failure(|| Scenario::new().with_reactor(Echo).given(posted("a", 1))).contains("in a loop"));
}

#[tokio::test]
async fn a_read_models_rows_are_checked_and_its_file_is_removed() {
    let query = "SELECT account, cents FROM balances ORDER BY account";
    let started = || Scenario::new().with_read_model(Balances).given([posted("a", 5), posted("b", 1)]);
    let scenario = started()
        .when(post("a", -2))
        .then(Posted { saw: 1, ..posted("a", -2) })
        .then_rows(query, [("a".to_owned(), 3), ("b".to_owned(), 1)]);
    let file = scenario
        .store()
        .as_async()
        .query_sql::<String>("SELECT file FROM pragma_database_list", ())
        .await
        .unwrap();
    let folder = std::path::Path::new(&file[0]).parent().unwrap();
    assert!(folder.is_dir());
    drop(scenario);
    assert!(!folder.exists());

    let other = failure(|| started().then_rows(query, [("a".to_owned(), 5)]));
    assert!(other.contains("+(\"b\", 1)"), "{other}");
    assert!(failure(|| started().given(posted("b", -9))).contains("CHECK constraint"));
    let late = std::panic::catch_unwind(|| Scenario::new().given(posted("a", 1)).with_read_model(Balances));
    assert!(late.unwrap_err().downcast_ref::<&str>().unwrap().contains("before any step"));
}
