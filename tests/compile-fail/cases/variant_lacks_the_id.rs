include!("../fixture.rs");

#[derive(Event)]
pub enum Change {
    Opened(Opened),
    Frozen { reason: String },
}

#[aggregate(id = account_id)]
impl Account {
    #[apply]
    fn changed(&mut self, _: &Change) {}
}
