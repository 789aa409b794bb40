include!("../fixture.rs");

#[aggregate(id = account_id, snapshot)]
impl Account {
    #[apply]
    fn opened(&mut self, _: &Opened) {}
}
