use anyhow::{Result, bail};
use factstr::{ProblemKind, VerifyOptions};
use serde_json::json;

use crate::{
    location::Location,
    terminal::{Output, Progress, count, note},
};

pub async fn run(location: &Location, output: &mut Output) -> Result<()> {
    let store = location.open().await?;
    let progress = Progress::events("Verifying", 0);
    let found = store
        .verify_with(VerifyOptions::new().progress(move |done, total| progress.set(done, total)))
        .await?;
    found.warnings.iter().for_each(|warning| note(format_args!("warning: {warning}")));
    let events = count(found.event_count, "event");
    if found.is_clean() {
        note(format_args!("No problems in {events}."));
        return Ok(());
    }
    // The verdict stands even if nobody reads the list to its end.
    _ = found.problems.iter().try_for_each(|problem| {
        let kind = problem.kind.code();
        let message = &problem.message;
        if output.wants_tables {
            return output.text(&format!("{kind}: {message}"));
        }
        let row = json!({"kind": kind, "sequence_number": problem.sequence_number, "message": message});
        output.json(&row.to_string())
    });
    let mut verdict = format!("{} in {events}", count(found.problem_count, "problem"));
    if found.problem_count > found.problems.len() as u64 {
        verdict += &format!("; the first {} are listed", found.problems.len());
    }
    if found.problems.iter().any(|problem| problem.kind == ProblemKind::Index) {
        verdict += "; `factstr index rebuild` corrects the index";
    }
    bail!(verdict)
}
