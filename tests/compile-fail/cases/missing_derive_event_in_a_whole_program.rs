include!("../fixture.rs");

pub struct Paid;

pub struct Pay {
    pub account_id: String,
}

#[aggregate(id = account_id)]
impl Account {
    #[apply]
    fn paid(&mut self, _: &Paid, #[id] _: &String) {}

    #[apply]
    fn opened(&mut self, _: &Opened) {}

    #[command]
    fn pay(&self, _: &Pay) -> Result<Paid, u8> {
        Ok(Paid)
    }
}

async fn pay(store: &Store) -> bool {
    store.load::<Account>("a").await.unwrap();
    matches!(store.execute(Pay { account_id: "a".into() }).await, Err(CommandError::Rejected(1)))
}
