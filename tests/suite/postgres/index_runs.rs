//! The type rows of large commits, which PostgreSQL keeps in runs.

use rig::place::Kind;

use super::{as_role, number, run};
use crate::stores::*;

const RUNS: &str = "SELECT count(*) FROM factstr.factstr_index_runs";
const TYPES: [&str; 4] = ["common", "frequent", "occasional", "rare"];

fn commit(random: &mut fastrand::Rng, size: usize) -> Vec<NewEvent> {
    let event = |_| {
        let name = match random.u32(..1000) {
            0..600 => TYPES[0],
            600..975 => TYPES[1],
            975..995 => TYPES[2],
            _ => TYPES[3],
        };
        NewEvent::new(name, json!({}))
    };
    (0..size).map(event).collect()
}

async fn index_rows(place: &Place, page_size: usize) -> Vec<backend::IndexRow> {
    let backend = place.backend().await;
    let mut rows = Vec::new();
    loop {
        let after = rows.last().copied().unwrap_or(backend::IndexRow::START);
        let page = backend.index_rows(after, page_size).await.unwrap();
        if page.is_empty() {
            assert!(rows.is_sorted());
            return rows;
        }
        rows.extend(page);
    }
}

/// Asks random queries by type, and compares the answers with what a read of the whole log gives.
async fn assert_queries_match_the_log(store: &Store, random: &mut fastrand::Rng) {
    let log = store.query(&EventQuery::all()).await.unwrap().event_records;
    for _ in 0..60 {
        let types = random.choose_multiple(TYPES, 2)[..random.usize(1..=2)].to_vec();
        let after = random.u64(..log.len() as u64) * random.u64(..2);
        let through = after + random.u64(1..=log.len() as u64);
        let backwards = random.bool();
        let limit = random.choice([1, 7, 255, 1100, 100_000]).unwrap();
        let query = EventQuery::for_event_types(types.clone())
            .with_min_sequence_number(after)
            .with_max_sequence_number(through)
            .with_backwards(backwards)
            .with_limit(limit);
        let mut expected: Vec<u64> = log
            .iter()
            .filter(|record| types.contains(&record.event_type.as_str()))
            .map(|record| record.sequence_number)
            .filter(|&number| after < number && number <= through)
            .collect();
        if backwards {
            expected.reverse();
        }
        expected.truncate(limit as usize);
        assert_eq!(found(store, &query).await, expected, "{query:?}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn queries_and_the_audit_see_every_row_of_a_run() {
    let place = Place::new(Kind::Postgres).await;
    let store = place.open().await;
    let mut random = fastrand::Rng::with_seed(1);
    for size in [3, 1000, 40, 255, 256, 1, 2100, 513] {
        let runs_before = number(&place.location, RUNS).await;
        store.append(commit(&mut random, size)).await.unwrap();
        let runs_between = number(&place.location, RUNS).await;
        // An event with an id of its own takes the commit through a transaction.
        let mut events = commit(&mut random, size);
        events[0].event_id = Some(Uuid::from_u128(random.u128(..)));
        store.append(events).await.unwrap();
        let grew = [runs_between > runs_before, number(&place.location, RUNS).await > runs_between];
        assert_eq!(grew, [size >= 256; 2], "{size}");
    }
    assert_queries_match_the_log(&store, &mut random).await;
    assert_eq!(store.verify().await.unwrap().problems, []);

    assert_eq!(index_rows(&place, 300).await.len() as u64, head(&store).await);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_group_that_is_only_stored_in_part_leaves_no_run_for_the_rest() {
    let place = Place::new(Kind::Postgres).await;
    let store = place.open().await;
    store.append(event("taken", json!({}))).await.unwrap();
    let many = || vec![NewEvent::new("a", json!({})); 300];
    let taken = EventQuery::for_event_types(["taken"]);
    // The writer waits with the first append, so the other two form one group.
    let lock = place.backend().await.begin().await.unwrap();
    let unlock = async {
        tokio::time::sleep(std::time::Duration::from_millis(300)).await;
        lock.rollback().await;
    };
    let group = async {
        tokio::time::sleep(std::time::Duration::from_millis(100)).await;
        tokio::join!(store.append(many()), store.append_if(many(), &taken, None))
    };
    let (first, (stored, refused), ()) = tokio::join!(store.append(event("b", json!({}))), group, unlock);
    assert_eq!([first, stored].map(|result| result.unwrap().last_sequence_number), [2, 302]);
    assert_fails!(refused, Conflict);
    assert_eq!(store.verify().await.unwrap().problems, []);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_condition_notices_events_in_a_run_and_a_refused_commit_leaves_none() {
    let place = Place::new(Kind::Postgres).await;
    let store = place.open().await;
    let query = EventQuery::for_event_types(["a"]);
    let many = || vec![NewEvent::new("a", json!({})); 300];
    store.append_if(many(), &query, None).await.unwrap();
    place.open().await.append(many()).await.unwrap();
    assert_fails!(store.append_if(many(), &query, Some(300)).await, Conflict, "it is 600");
    assert_eq!(number(&place.location, RUNS).await, 2);
    store.append_if(many(), &query, Some(600)).await.unwrap();
    assert_eq!(found(&store, &query).await, Vec::from_iter(1..=900));
}

#[tokio::test(flavor = "multi_thread")]
async fn runs_that_outlast_their_events_hide_nothing_and_a_rebuild_removes_them() {
    let place = Place::new(Kind::Postgres).await;
    let mut random = fastrand::Rng::with_seed(2);
    place.open().await.append(commit(&mut random, 2000)).await.unwrap();
    place.tamper("DELETE FROM @events WHERE sequence_number > 700").await;
    let store = place.open().await;
    for size in [324, 900, 400] {
        store.append(commit(&mut random, size)).await.unwrap();
    }
    assert_queries_match_the_log(&store, &mut random).await;

    assert_eq!(index_rows(&place, 100).await, index_rows(&place, 100_000).await);
    let repair = store.rebuild_index().await.unwrap();
    assert!(repair.removed > 500 && repair.added == 0, "{repair:?}");
    assert_eq!(store.rebuild_index().await.unwrap(), Default::default());
    assert_queries_match_the_log(&store, &mut random).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_role_that_may_not_write_runs_writes_each_row() {
    let place = Place::new(Kind::Postgres).await;
    place.open().await;
    let url = &place.location;
    let role = format!("factstr_app_{:x}", fastrand::u64(..));
    let grants = format!(
        "CREATE ROLE {role} LOGIN PASSWORD 'p'; GRANT USAGE ON SCHEMA factstr TO {role}; \
         GRANT SELECT ON ALL TABLES IN SCHEMA factstr TO {role}; \
         GRANT INSERT ON factstr.factstr_events, factstr.factstr_index TO {role}"
    );
    run(url, &grants).await;
    let store = Store::open(as_role(url, &format!("{role}:p"))).await.unwrap();
    store.append(vec![NewEvent::new("a", json!({})); 300]).await.unwrap();
    assert_eq!(number(url, "SELECT count(*) FROM factstr.factstr_index").await, 300);
    store.close().await;
    run(url, &format!("DROP OWNED BY {role}; DROP ROLE {role}")).await;
}
