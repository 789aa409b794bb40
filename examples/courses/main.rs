//! Capacity for each course, a limit for each student and unique usernames, under a race:
//! `cargo run --example courses [LOCATION]`. The store is in memory unless a location is given.

mod domain;

use domain::{CreateCourse, Enroll, Refusal, Register};
use factstr::{Command, prelude::*};
use futures_util::future::join_all;

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let store = Store::open(std::env::args().nth(1).unwrap_or_else(|| "memory:".into())).await?;
    for course in ["algebra", "botany", "chemistry", "drawing"] {
        store.execute(CreateCourse { course_id: course.into(), capacity: 3 }).await?;
    }
    let register = |student_id, username| Register { student_id, username };
    let enroll = |student_id, course: &str| Enroll { student_id, course_id: course.into() };

    race(&store, "students register", (1..=10).map(|id| register(id, format!("student-{id}")))).await?;
    race(&store, "students want one username", (11..=15).map(|id| register(id, "admin".into()))).await?;
    race(&store, "students want three seats", (2..=10).map(|id| enroll(id, "algebra"))).await?;
    race(
        &store,
        "courses for one student",
        ["botany", "chemistry", "drawing"].map(|course| enroll(1, course)),
    )
    .await?;
    store.close().await;
    Ok(())
}

/// Executes the commands all at once.
async fn race<C: Command<Error = Refusal>>(
    store: &Store,
    what: &str,
    commands: impl IntoIterator<Item = C>,
) -> Result<(), BoxError> {
    let (mut accepted, mut reason) = (0, String::new());
    let results = join_all(commands.into_iter().map(|command| store.execute(command))).await;
    let total = results.len();
    for result in results {
        match result {
            Ok(_) => accepted += 1,
            Err(CommandError::Rejected(refusal)) => reason = format!("; for the rest, {refusal}"),
            Err(failure) => return Err(failure.into()),
        }
    }
    println!("{total} {what}: {accepted} accepted{reason}");
    Ok(())
}
