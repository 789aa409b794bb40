include!("../fixture.rs");

#[projection]
impl Account {
    #[apply]
    fn opened(&mut self, _: &Opened, #[id] _: &String) {}
}
