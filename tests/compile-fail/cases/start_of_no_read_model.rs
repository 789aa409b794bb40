include!("../fixture.rs");

async fn start(store: &Store, account: Account) {
    store.start_read_model(account, Default::default()).await.unwrap();
}
