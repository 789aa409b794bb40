include!("../fixture.rs");

async fn open(store: &Store, command: Open) {
    store.execute(command).await.unwrap();
}
