include!("../fixture.rs");

#[aggregate(id = account_id, snapshot, view)]
impl Account {
    #[apply]
    fn opened(&mut self, _: &Opened) {}
}
