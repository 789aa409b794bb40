include!("../fixture.rs");

#[aggregate(id = account_id, last_event_only, snapshot)]
impl Account {
    #[apply]
    fn opened(&mut self, _: &Opened) {}
}
