use crate::stores::*;

on_sql_stores![the_blocking_store_works_from_plain_threads, handlers_can_use_the_blocking_store];

async fn the_blocking_store_works_from_plain_threads(place: &Place) {
    let store = blocking::Store::open(&place.location).unwrap();
    let stream = store.block_on(store.as_async().stream_all(|_| async { Ok(()) })).unwrap();
    std::thread::scope(|scope| (0..8).for_each(|_| _ = scope.spawn(|| store.execute(post("a", 1)).unwrap())));
    store.append_if(event("a", json!(1)), &EventQuery::all(), Some(8)).unwrap();
    assert_eq!(
        (
            store.load::<Account>("a").unwrap().cents,
            store.read(&EventQuery::all()).map(Result::unwrap).count()
        ),
        (8, 9)
    );
    store.block_on(stream.caught_up()).unwrap();
    store.close();
    assert_fails!(store.head(), Closed);
}

async fn handlers_can_use_the_blocking_store(place: &Place) {
    struct Reader(blocking::Store, std::sync::Arc<std::sync::Barrier>);
    #[reactor(name = "reader")]
    impl Reader {
        #[on]
        fn posted(&self, event: &Posted) -> Result<(), Error> {
            self.0.block_on(async { (self.1.wait(), self.0.load::<Account>(&event.account)).1 }).map(drop)
        }
    }
    // More handlers block at once than the store has workers.
    let (store, together) =
        (blocking::Store::open(&place.location).unwrap(), std::sync::Arc::new(std::sync::Barrier::new(6)));
    let start = |n: u8| {
        store.block_on(store.as_async().start_reactor(
            Reader(store.clone(), together.clone()),
            ReactorOptions::new().name(n.to_string()),
        ))
    };
    (0..6).for_each(|n| _ = start(n).unwrap());
    let other = place.open().await;
    other.execute(post("a", 1)).await.unwrap();
    for n in 0..6 {
        other.wait_for_subscriber(&n.to_string(), 1, PATIENCE).await.unwrap();
    }
    store.close();
}

#[test]
fn opening_without_a_runtime_is_an_error_that_names_the_facade() {
    assert_fails!(
        futures_util::FutureExt::now_or_never(Store::open("memory:")).unwrap(),
        InvalidInput,
        "blocking::Store"
    );
}
