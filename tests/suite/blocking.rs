use crate::stores::*;

on_sql_stores![the_blocking_store_works_from_plain_threads];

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

#[test]
fn opening_without_a_runtime_is_an_error_that_names_the_facade() {
    assert_fails!(
        futures_util::FutureExt::now_or_never(Store::open("memory:")).unwrap(),
        InvalidInput,
        "blocking::Store"
    );
}
