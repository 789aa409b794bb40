//! The raw log, with hooks, SQL and upkeep.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    time::{Duration, SystemTime},
};

use factstr::{
    Append, BoxError, Cursor, Error, ErrorKind, EventFilter, EventQuery, Metadata, NewEvent, Payload, Store,
    Timestamp, Uuid, VerifyOptions, limits,
};
use futures_util::TryStreamExt;
use serde_json::json;

use crate::on_sqlite;

fn note(topic: &str) -> NewEvent {
    NewEvent::new("noted", json!({"topic": topic}))
}

fn about(topic: &str) -> EventQuery {
    let filter = EventFilter::for_event_types(["noted"]).with_payload_predicates([json!({"topic": topic})]);
    EventQuery::all().with_filters([filter])
}

#[tokio::test]
async fn events_are_appended_and_queried() {
    let builder =
        Store::builder().id_generator(Uuid::now_v7).lock_timeout(Duration::from_secs(5)).create(true);
    on_sqlite(builder, |store| async move {
        store.add_index("topic").await?;
        let id = Uuid::from_u128(1);
        let at = Timestamp::from_unix(1_700_000_000, 5)?;
        let metadata = Metadata::new().with_correlation_id("c").with_causation_id("d").with("user", 3);
        let first =
            note("a").with_event_id(id).with_occurred_at(at).with_schema_version(2).with_metadata(metadata);
        first.validate()?;
        let result = store.append_if([first, note("b")], &about("a"), None).await?;
        assert_eq!(
            (result.first_sequence_number, result.last_sequence_number, result.committed_count),
            (1, 2, 2)
        );

        let error = store.append_if([note("a")], &about("a"), None).await.unwrap_err();
        let conflict = error.conflict().unwrap();
        assert_eq!((error.kind(), conflict.condition_index), (ErrorKind::Conflict, 0));
        assert_eq!((conflict.expected_context_version, conflict.actual_context_version), (None, Some(1)));
        let keyed =
            |topic: &str| Append::new([note(topic)]).condition(&about("b"), Some(2)).idempotency_key("k");
        assert_eq!(store.append_with(keyed("b")).await?, store.append_with(keyed("b")).await?);
        assert_eq!(store.append_with(keyed("c")).await.unwrap_err().kind(), ErrorKind::IdempotencyMismatch);
        assert_eq!(
            store.append([note("a").with_event_id(id)]).await.unwrap_err().kind(),
            ErrorKind::DuplicateEventId
        );

        let record = store.find_records(&[id]).await?.remove(0);
        assert_eq!((record.occurred_at, record.schema_version, record.commit_end), (at, 2, 2));
        assert_eq!(
            (record.metadata.correlation_id(), record.metadata.causation_id()),
            (Some("c"), Some("d"))
        );
        assert_eq!(record.metadata.get("user").unwrap().decode::<u8>()?, 3);
        assert_eq!(record.payload.to_value()?, json!({"topic": "a"}));
        assert!(record.to_cloud_event("/library")?.contains("specversion"));
        assert_eq!((record.cursor(), store.cursor_at(0).await?), (Cursor::new(1, id), Cursor::BEGINNING));

        let last = store.query(&about("b").with_backwards(true).with_limit(1)).await?;
        assert_eq!((last.event_records[0].sequence_number, last.current_context_version), (3, Some(3)));
        let window = EventQuery::for_event_types(["noted"]).with_since(at).with_until(Timestamp::now());
        let middle: Vec<_> =
            store.read(&window.with_min_sequence_number(1).with_max_sequence_number(2)).try_collect().await?;
        assert_eq!((middle.len(), store.context_version(&about("z")).await?), (1, None));

        assert_eq!(store.import([vec![note("c")], vec![note("d")]]).await?.committed_count, 2);
        let copy = Store::open("memory:").await?;
        copy.restore(store.query(&EventQuery::all()).await?.event_records).await?;
        assert_eq!(copy.head().await?, store.head().await?);

        assert_eq!((store.indexes().await?[0].remaining, store.rebuild_index().await?.added), (0, 0));
        let mut done = 0;
        let inspection = store.verify_with(VerifyOptions::new().progress(|count, _| done = count)).await?;
        assert!(inspection.is_clean() && inspection.event_count == 5 && done > 0);
        Ok(())
    })
    .await
}

#[tokio::test]
async fn hooks_and_sql_run() {
    let committed = Arc::new(AtomicUsize::new(0));
    let counter = committed.clone();
    let builder = Store::builder()
        .sql_timeout(Duration::from_secs(30))
        .after_commit(move |records| _ = counter.fetch_add(records.len(), Ordering::Relaxed))
        .before_append(|mut draft| async move {
            if !draft.query(&about("end")).await?.event_records.is_empty() {
                return Err("ended".into());
            }
            draft.add_condition(&about("end"), None)?;
            draft.events_mut()[0].metadata.insert("seen", true);
            Ok(draft)
        });
    on_sqlite(builder, |store| async move {
        // The result may be any type that can be sent, such as a trait object or a reference.
        let made: (Box<dyn Fn() -> u8 + Send>, &'static str) = store
            .sql_transaction(|sql| async move {
                sql.execute("CREATE TABLE notes (number BIGINT, at TEXT)", ()).await?;
                Ok((Box::new(|| 1_u8) as Box<dyn Fn() -> u8 + Send>, "made"))
            })
            .await?;
        assert_eq!((made.0(), made.1), (1, "made"));
        let append = Append::new([note("end")]).sql(|sql, records| async move {
            sql.execute(
                "INSERT INTO notes VALUES ($1, $2)",
                (records[0].sequence_number, records[0].occurred_at),
            )
            .await?;
            assert_eq!(sql.query::<u64>("SELECT count(*) FROM notes", ()).await?, [1]);
            Ok(())
        });
        store.append_with(append).await?;
        let record = store.read(&EventQuery::all()).next().await.unwrap()?;
        let rows: Vec<(u64, Timestamp)> =
            store.query_sql("SELECT * FROM notes WHERE number = $1", (1,)).await?;
        assert_eq!((rows, record.metadata.iter().count()), (vec![(1, record.occurred_at)], 1));
        assert_eq!(store.append([note("late")]).await.unwrap_err().kind(), ErrorKind::Refused);
        Ok(())
    })
    .await;
    assert_eq!(committed.load(Ordering::Relaxed), 1);
}

#[test]
fn values_keep_their_forms() -> Result<(), BoxError> {
    let time: Timestamp = "2024-05-01T14:00:00.25+02:00".parse()?;
    assert_eq!(serde_json::to_string(&time)?, r#""2024-05-01T12:00:00.25Z""#);
    assert_eq!((time.to_string().as_str(), time.subsec_nanos()), ("2024-05-01T12:00:00.25Z", 250_000_000));
    let second = Duration::from_secs(1);
    assert_eq!(
        time.checked_add(second).unwrap().duration_since(time.checked_sub(second).unwrap()),
        second * 2
    );
    assert_eq!(
        SystemTime::try_from(time)?.duration_since(SystemTime::UNIX_EPOCH)?.as_secs() as i64,
        time.unix_seconds()
    );
    assert_eq!(Payload::encode(&[1, 2])?.as_str(), "[1,2]");
    assert_eq!(Error::new(ErrorKind::NotFound, "gone").kind().code(), "NOT_FOUND");
    assert!(
        limits::MAX_PAYLOAD_BYTES >= 16 << 20 && limits::MAX_DEPTH >= 100 && limits::MAX_NAME_BYTES >= 1024
    );
    Ok(())
}
