include!("../fixture.rs");

#[derive(Event)]
pub enum Change {
    Opened(Opened),
    Frozen {
        #[id]
        account_id: u64,
    },
}

#[aggregate(id = account_id)]
impl Account {
    #[apply]
    fn changed(&mut self, _: &Change) {}
}
