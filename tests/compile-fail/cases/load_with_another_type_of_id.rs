include!("../fixture.rs");

#[aggregate(id = account_id)]
impl Account {
    #[apply]
    fn opened(&mut self, _: &Opened) {}
}

async fn load(store: &Store) -> Result<Loaded<Account>, factstr::Error> {
    store.load::<Account>(7).await
}
