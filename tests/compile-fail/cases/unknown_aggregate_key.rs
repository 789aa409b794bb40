include!("../fixture.rs");

#[aggregate(id = account_id, stream = "a")]
impl Account {
    #[apply]
    fn opened(&mut self, _: &Opened) {}
}
