include!("../fixture.rs");

#[aggregate]
impl Account {
    #[apply]
    fn opened(&mut self, _: &Opened) {}
}
