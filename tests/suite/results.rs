//! What a command's result, a history and a watch say about a state, and hearing of its snapshots.

use futures_util::future::join_all;

use crate::{spy::Spy, stores::*};

on_every_store![
    a_result_has_the_states_that_its_own_commit_has_left,
    any_other_state_is_loaded_as_of_that_commit,
    a_watch_gives_the_events_of_each_change_with_their_versions,
    a_hook_hears_of_a_snapshot_once_it_is_stored,
];

async fn a_result_has_the_states_that_its_own_commit_has_left(place: &Place) {
    let (store, spy) = Spy::store(place).await;
    let results = join_all((0..20).map(async |_| store.execute(post("a", 1)).await.unwrap())).await;
    let transfer = store.execute(Transfer { from: "a".into(), to: "b".into(), cents: 5 }).await.unwrap();
    let nothing = store.execute(post("a", 0)).await.unwrap();
    store.execute(post("a", 100)).await.unwrap();

    let reads_before = spy.reads();
    for result in &results {
        let account = result.state::<Account>("a").await.unwrap();
        let number = result.last_sequence_number().unwrap();
        assert_eq!(
            (account.cents as u64, account.version(), account.context_version()),
            (number, number, Some(number))
        );
    }
    assert_eq!(transfer.state::<Account>("b").await.unwrap().cents, 5);
    assert_eq!(nothing.state::<Account>("a").await.unwrap().cents, 15);
    assert_eq!(spy.reads(), reads_before);
}

async fn any_other_state_is_loaded_as_of_that_commit(place: &Place) {
    let store = place.open().await;
    let options = || CommandOptions::new().idempotency_key("k");
    store.execute(post("b", 7)).await.unwrap();
    let first = store.execute_with(post("a", 1), options()).await.unwrap();
    let mut work = store.unit_of_work();
    work.execute(post("a", 2)).await.unwrap();
    let unit = work.commit().await.unwrap();
    assert_eq!(unit.state::<Account>("a").await.unwrap().cents, 3);
    store.append_events([posted("a", 100), posted("b", 100)]).await.unwrap();

    let repeat = store.execute_with(post("a", 1), options()).await.unwrap();
    assert_eq!(repeat.state::<Account>("a").await.unwrap().cents, 1);
    assert_eq!(unit.state::<Account>("a").await.unwrap().cents, 3);
    assert_eq!(first.state::<Account>("b").await.unwrap().cents, 7);
    store.close().await;
    assert_fails!(first.state::<Account>("b").await, Closed);
}

async fn a_watch_gives_the_events_of_each_change_with_their_versions(place: &Place) {
    let store = place.open().await;
    store.append_events([posted("b", 9), posted("a", 1)]).await.unwrap();
    let mut changes = store.watch::<Account>("a").await.unwrap().with_events();
    let other = place.open().await;
    other.append_events([posted("a", 2), posted("b", 9), posted("a", 3)]).await.unwrap();
    other.append_events(posted("a", 4)).await.unwrap();

    let mut seen = Vec::new();
    for (cents, versions) in [(1, &[][..]), (6, &[2, 3]), (10, &[4])] {
        let change = changes.next().await.unwrap().unwrap();
        assert_eq!(change.state.cents, cents);
        assert_eq!(change.events.iter().map(|event| event.version).collect::<Vec<_>>(), versions);
        seen.extend(change.events);
    }
    let history = store.history::<Account>("a").await.unwrap();
    assert_eq!((history[0].version, history[0].record.sequence_number), (1, 2));
    assert_eq!(seen, history[1..]);
}

#[derive(Default, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
struct Ratio(f64);

#[projection(name = "ratio", id = account, snapshot(every = 2))]
impl Ratio {
    #[apply]
    fn posted(&mut self, event: &Posted) {
        self.0 = 1.0 / event.cents as f64;
    }
}

async fn a_hook_hears_of_a_snapshot_once_it_is_stored(place: &Place) {
    let (sender, mut heard) = tokio::sync::mpsc::unbounded_channel();
    let builder = Store::builder()
        .after_snapshot(|_| panic!("a hook that panics stops no other"))
        .after_snapshot(move |saved| sender.send(saved.cloned().map_err(Error::clone)).unwrap());
    let store = place.open_with(builder).await;
    store.append_events([posted("a", 1), posted("a", 2), posted("b", 1), posted("b", 0)]).await.unwrap();
    store.load::<Ratio>("a").await.unwrap();
    let saved = heard.recv().await.unwrap().unwrap();
    assert_eq!((saved.state, saved.id.as_str(), saved.version), ("ratio", r#""a""#, 2));
    assert_eq!(store.snapshots().await.unwrap().len(), 1);

    store.load::<Ratio>("b").await.unwrap();
    assert_fails!(heard.recv().await.unwrap(), InvalidEvent, r#"no snapshot of "ratio""#);
}
