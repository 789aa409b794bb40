include!("../fixture.rs");

async fn open(store: &Store, command: Open) {
    store.unit_of_work().execute(command).await.unwrap();
}
