include!("../fixture.rs");

#[derive(Event)]
pub enum Change {
    Opened(Opened),
    Closed(Closed),
}

#[aggregate(id = account_id)]
impl Account {
    #[apply]
    fn opened(&mut self, _: &Opened) {}

    #[apply]
    fn changed(&mut self, _: &Change) {}
}
