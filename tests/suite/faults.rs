use rig::{
    faults::{self, checker},
    place::Kind,
};

use crate::stores::*;

#[cfg(feature = "server-tests")]
#[tokio::test(flavor = "multi_thread")]
async fn nothing_is_lost_on_postgres_under_kills_crashes_and_cuts() {
    let summary = faults::run(rig_program(), Kind::Postgres, 20, 1).await.unwrap();
    let faults = [
        summary.writers_killed,
        summary.model_workers_killed,
        summary.server_crashes,
        summary.cuts_before_commit,
        summary.cuts_after_commit,
    ];
    assert!(faults.iter().all(|&count| count > 0) && summary.transfers.acknowledged > 100, "{summary:?}");
}

#[tokio::test(flavor = "multi_thread")]
async fn nothing_is_lost_on_sqlite_under_kills_and_the_checker_would_notice() {
    let (evidence, summary) = faults::gather(rig_program(), Kind::Sqlite, 30, 1).await.unwrap();
    let tally = checker::check(&evidence).unwrap();
    assert!(
        summary.writers_killed > 0 && summary.model_workers_killed > 0 && tally.acknowledged > 100,
        "{summary:?} {tally:?}"
    );

    let id = evidence.log[7].metadata.correlation_id().unwrap().to_owned();
    let edit = |record: &mut EventRecord, change: fn(&mut Posted)| {
        let mut event = Posted::from_record(record).unwrap();
        change(&mut event);
        record.payload = Payload::encode(&event).unwrap();
    };
    let last = evidence.log.len() - 2;
    type Damage<'a> = &'a dyn Fn(&mut checker::Evidence);
    let damages: [(&str, Damage<'_>); 8] = [
        ("a gap", &|evidence| _ = evidence.log.remove(20)),
        ("is not there", &|evidence| evidence.records.extend(["try lost".into(), "ok lost 8".into()])),
        ("was refused", &|evidence| evidence.records.push(format!("no {id}"))),
        ("stored twice", &|evidence| {
            (8..10).for_each(|at| evidence.log[at].metadata = Metadata::new().with_correlation_id(&id))
        }),
        ("a condition", &|evidence| edit(&mut evidence.log[20], |event| event.saw += 1)),
        ("not conserved", &|evidence| edit(&mut evidence.log[last], |event| event.cents += 1)),
        ("a read model", &|evidence| evidence.tables[0][0].2 += 1),
        ("SQL", &|evidence| evidence.journal.push("extra".into())),
    ];
    for (complaint, damage) in damages {
        let mut damaged = evidence.clone();
        damage(&mut damaged);
        let problem = checker::check(&damaged).unwrap_err();
        assert!(problem.contains(complaint), "{problem}");
    }
}
