//! Units of work that retry themselves, or hold the write lock.

use std::{cell::Cell, time::Duration};

use futures_util::future::join_all;
use rig::place::Kind;

use crate::stores::*;

on_every_store![
    a_unit_is_staged_again_after_a_conflict,
    a_refusal_on_a_stale_state_is_not_returned,
    a_locked_unit_that_is_too_slow_stores_nothing_and_frees_the_lock,
    a_locked_unit_cannot_write_in_another_way,
];
on_sql_stores![locked_units_never_conflict];

async fn a_unit_is_staged_again_after_a_conflict(place: &Place) {
    let store = place.open().await;
    let other = place.open().await;
    let runs = Cell::new(0);
    let stage = async |work: &mut UnitOfWork| {
        runs.set(runs.get() + 1);
        work.execute(post("a", 10)).await?;
        if runs.get() != 3 {
            other.append_events(posted("a", 1)).await?;
        }
        work.execute(post("b", 10)).await
    };
    let executed = store.unit_of_work().run(stage).await.unwrap();
    assert_eq!(executed.events::<Posted>().unwrap(), [Posted { saw: 2, ..posted("a", 10) }, posted("b", 10)]);

    let twice = CommandOptions::new().retry(RetryPolicy::attempts(2));
    assert!(matches!(store.unit_of_work_with(twice).run(stage).await, Err(CommandError::Conflict(_))));
    assert_eq!((runs.get(), head(&store).await), (5, 6));
}

async fn a_refusal_on_a_stale_state_is_not_returned(place: &Place) {
    let store = place.open().await;
    let other = place.open().await;
    let runs = Cell::new(0);
    let result = store.unit_of_work().run(async |work| {
        runs.set(runs.get() + 1);
        let cents = work.load::<Account>("a").await?.cents;
        if runs.get() == 1 {
            other.append_events(posted("a", 1)).await?;
        }
        Err::<(), BoxError>(format!("only {cents}").into())
    });
    assert_eq!(result.await.unwrap_err().to_string(), "only 1");

    let mut used = store.unit_of_work();
    used.execute(post("a", 1)).await.unwrap();
    assert_fails!(used.run(async |_| Ok(())).await, InvalidInput, "has been used");
}

async fn locked_units_never_conflict(place: &Place) {
    let stores = [place.open().await, place.open().await];
    let task = |turn: usize| {
        let store = stores[turn % 2].clone();
        tokio::spawn(async move {
            store.execute(post("a", 1)).await.unwrap();
            let locked = store.unit_of_work().run_locked(PATIENCE, async |work| {
                work.execute(post("a", 1)).await?;
                tokio::time::sleep(Duration::from_millis(if turn == 0 { 300 } else { 1 })).await;
                work.execute(post("b", 1)).await
            });
            locked.await.unwrap();
            store
                .unit_of_work()
                .run(async |work| work.execute(post(&format!("own-{turn}"), 1)).await)
                .await
                .unwrap();
        })
    };
    join_all((0..8).map(task)).await.into_iter().for_each(Result::unwrap);
    let history = stores[0].history::<Account>("a").await.unwrap();
    let seen: Vec<_> = history.iter().map(|entry| Posted::from_record(&entry.record).unwrap().saw).collect();
    assert_eq!(seen, Vec::from_iter(0..16));
}

async fn a_locked_unit_that_is_too_slow_stores_nothing_and_frees_the_lock(place: &Place) {
    let store = place.open().await;
    let limit = Duration::from_millis(50);
    for blocks_its_thread in [false, true] {
        let locked = store.unit_of_work().run_locked(limit, async |work| {
            work.load::<Account>("a").await?;
            work.execute(post("a", 1)).await.unwrap();
            if blocks_its_thread {
                std::thread::sleep(limit * 2);
                return Ok(());
            }
            std::future::pending().await
        });
        assert_fails!(locked.await, Timeout, "50ms");
    }
    place.open().await.append_events(posted("b", 1)).await.unwrap();
    assert_eq!(head(&store).await, 1);
}

async fn a_locked_unit_cannot_write_in_another_way(place: &Place) {
    let store = place.open().await;
    let locked = store.unit_of_work().run_locked(PATIENCE, async |work| {
        work.load::<Account>("a").await?;
        store.append_events(posted("a", 1)).await.map(drop)
    });
    assert_fails!(locked.await, InvalidInput, "cannot start another write");
    // The id that could not be indexed under the lock has been indexed since.
    assert_eq!(store.indexes().await.unwrap()[0].name, "account");
}

#[tokio::test]
async fn a_unit_that_has_run_is_recognised_by_its_key() {
    let store = Place::new(Kind::Memory).await.open().await;
    let unit = || store.unit_of_work_with(CommandOptions::new().idempotency_key("k"));
    let stage = async |work: &mut UnitOfWork| {
        if work.load::<Account>("a").await?.cents > 0 {
            return Err(CommandError::Rejected(Insufficient(0)));
        }
        work.execute(post("a", 1)).await
    };
    assert!(!unit().run(stage).await.unwrap().is_repeat());
    assert!(unit().run(stage).await.unwrap().is_repeat());
    assert!(unit().run_locked(PATIENCE, stage).await.unwrap().is_repeat());
    assert_eq!(head(&store).await, 1);
}

#[cfg(feature = "server-tests")]
#[tokio::test(flavor = "multi_thread")]
async fn postgres_does_not_take_a_slow_locked_unit_for_stalled() {
    let place = Place::new(Kind::Postgres).await;
    let store = Store::open(rig::place::with(&place.location, "stall_timeout=2")).await.unwrap();
    let other = place.open().await;
    let mut intruder = None;
    let locked = store.unit_of_work().run_locked(PATIENCE, async |work| {
        work.execute(post("a", 1)).await?;
        intruder = Some(tokio::spawn(async move { other.append_events(posted("a", 1)).await }));
        tokio::time::sleep(Duration::from_secs(3)).await;
        Ok::<_, BoxError>(())
    });
    assert_eq!(locked.await.unwrap().last_sequence_number(), Some(1));
    intruder.unwrap().await.unwrap().unwrap();
}
