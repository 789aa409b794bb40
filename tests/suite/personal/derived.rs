//! Snapshots and views of states that personal data has gone into.

use std::sync::atomic::{AtomicUsize, Ordering};

use super::*;

on_every_store![
    a_snapshot_is_sealed_and_ends_with_an_erasure,
    a_view_is_sealed_and_shows_an_erasure_at_once,
    a_key_of_a_view_that_depends_on_personal_data_is_an_error,
];

static FOLDS: AtomicUsize = AtomicUsize::new(0);

#[derive(Debug, Default, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
struct Headcount(u32);

#[projection(name = "headcount", snapshot)]
impl Headcount {
    #[apply]
    fn joined(&mut self, _: &Joined) {
        FOLDS.fetch_add(1, Ordering::Relaxed);
        self.0 += 1;
    }
}

#[derive(Debug, Default, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
struct ByName {
    name: Option<String>,
}

#[projection(name = "by-name", id = member, view(by = name))]
impl ByName {
    #[apply]
    fn joined(&mut self, event: &Joined) {
        self.name = event.name.get().cloned();
    }
}

/// Breaks the first events, so that only a snapshot or a view can still give their states.
async fn assert_loads_from_snapshots(place: &Place, expected: &[Loaded<Member>]) {
    if matches!(place.kind, rig::place::Kind::Sqlite | rig::place::Kind::Postgres) {
        place.tamper("UPDATE @events SET schema_version = 9 WHERE sequence_number <= 3").await;
        let loaded = open(place).await.load_many::<Member>(["a", "b"]).await.unwrap();
        assert!(loaded.iter().zip(expected).all(|(loaded, expected)| **loaded == **expected));
        place.tamper("UPDATE @events SET schema_version = 1").await;
    }
}

async fn a_snapshot_is_sealed_and_ends_with_an_erasure(place: &Place) {
    let store = open(place).await;
    store.append_events((joined("a"), joined("b"), introduced("b", "c"))).await.unwrap();
    for member in ["a", "b"] {
        store.save_snapshot::<Member>(member).await.unwrap();
    }
    assert_loads_from_snapshots(place, &store.load_many::<Member>(["a", "b"]).await.unwrap()).await;
    assert_fails!(place.open().await.load::<Member>("a").await, MissingKey);

    erase(&store, "c").await;
    assert_eq!(open(place).await.load::<Member>("b").await.unwrap().heard, [Some(name_of("b")), None]);
    store.save_snapshot::<Member>("b").await.unwrap();
    assert_loads_from_snapshots(place, &store.load_many::<Member>(["a", "b"]).await.unwrap()).await;
    erase(&store, "a").await;
    assert_eq!(name_in(&open(place).await, "a").await, None);
    assert_nothing_in_clear(place).await;
}

async fn a_view_is_sealed_and_shows_an_erasure_at_once(place: &Place) {
    let store = open(place).await;
    let view = store.view::<Member>();
    store.append_events((["a", "b", "c"].map(joined), introduced("b", "c"))).await.unwrap();
    let running = view.start(ViewOptions::new()).await.unwrap();
    let assert_equals_loads = async |names: [bool; 3]| {
        let rows = view.find(by!(Member, club)).equal("chess").all().await.unwrap();
        let fresh = open(place).await.load_many::<Member>(["a", "b", "c"]).await.unwrap();
        assert!(rows.iter().map(|row| &row.state).eq(fresh.iter().map(|state| &**state)), "{rows:?}");
        assert!(rows.iter().map(|row| row.state.name.is_some()).eq(names));
    };
    view.wait_for(None, PATIENCE).await.unwrap();
    assert_equals_loads([true, true, true]).await;
    assert_fails!(place.open().await.view::<Member>().get("a").await, MissingKey);

    running.stop().await.unwrap();
    erase(&open(place).await, "c").await;
    assert_equals_loads([true, true, false]).await;
    let copy = store.views().list().await.unwrap().remove(0);
    let stored = store.views().page(&copy, None, 3).await.unwrap().rows;
    let shown = stored.iter().map(|row| (row.lacks_personal_data, row.state.as_str().contains(SECRET)));
    assert!(shown.eq([(false, true), (true, false), (true, false)]), "{stored:?}");

    // The view is behind now, and must not give the later state in place of the one that has ended.
    store.execute(Pay("b")).await.unwrap();
    assert_eq!(view.get("b").await.unwrap().unwrap().state.payments, 0);
    view.start(ViewOptions::new()).await.unwrap();
    store.append_events(introduced("a", "b")).await.unwrap();
    view.wait_for(None, PATIENCE).await.unwrap();
    view.rebuild("a").await.unwrap();
    assert_equals_loads([true, true, false]).await;
    assert!(
        store.views().page(&copy, None, 2).await.unwrap().rows.iter().all(|row| !row.lacks_personal_data)
    );
    assert_nothing_in_clear(place).await;
}

async fn a_key_of_a_view_that_depends_on_personal_data_is_an_error(place: &Place) {
    let store = open(place).await;
    store.append_events(joined("a")).await.unwrap();
    let running = store.view::<ByName>().start(ViewOptions::new()).await.unwrap();
    eventually("it failed", async || running.last_error().is_some()).await;
    assert_fails!(Err::<(), _>(running.last_error().unwrap()), Definition, "the key `name`", "personal");
    assert!(entries(place, "view").await.is_empty());
}

#[tokio::test]
async fn a_state_that_does_not_use_the_values_outlives_an_erasure() {
    let store = with_keys(&[1]).open("memory:").await.unwrap();
    store.append_events(["a", "b"].map(joined)).await.unwrap();
    assert_eq!(store.load::<Headcount>(()).await.unwrap().0, 2);
    erase(&store, "a").await;
    assert_eq!((store.load::<Headcount>(()).await.unwrap().0, FOLDS.load(Ordering::Relaxed)), (2, 2));
}

#[tokio::test]
async fn code_that_reads_a_sealed_field_as_a_plain_one_keeps_no_erased_value() {
    #[derive(Serialize, Deserialize, JsonSchema, Event)]
    #[event(name = "joined")]
    struct PlainJoined {
        #[id]
        member: String,
        name: Value,
    }

    #[derive(Default, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
    struct Plain(Value);

    #[projection(id = member, snapshot)]
    impl Plain {
        #[apply]
        fn joined(&mut self, event: &PlainJoined) {
            self.0 = event.name.clone();
        }
    }

    let place = &Place::new(rig::place::Kind::Memory).await;
    let writer = open(place).await;
    writer.append_events(joined("a")).await.unwrap();
    let store = open(place).await;
    store.save_snapshot::<Plain>("a").await.unwrap();
    assert_eq!(store.load::<Plain>("a").await.unwrap().0, name_of("a"));
    erase(&writer, "a").await;
    assert_eq!(store.load::<Plain>("a").await.unwrap().0, json!({"$erased": true}));
    assert_nothing_in_clear(place).await;
}
