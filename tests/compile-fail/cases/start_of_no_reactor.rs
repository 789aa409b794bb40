include!("../fixture.rs");

async fn start(store: &Store, account: Account) {
    store.start_reactor(account, Default::default()).await.unwrap();
}
