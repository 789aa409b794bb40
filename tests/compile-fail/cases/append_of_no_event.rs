include!("../fixture.rs");

async fn open(store: &Store, command: Open) {
    store.append_events(command).await.unwrap();
}
