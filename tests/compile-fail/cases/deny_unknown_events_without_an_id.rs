include!("../fixture.rs");

#[projection(deny_unknown_events)]
impl Account {
    #[apply]
    fn opened(&mut self, _: &Opened) {}
}
