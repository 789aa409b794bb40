include!("../fixture.rs");

#[aggregate(id = customer_id)]
impl Account {
    #[apply]
    fn opened(&mut self, _: &Opened) {}
}
