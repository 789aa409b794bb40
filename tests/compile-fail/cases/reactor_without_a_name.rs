include!("../fixture.rs");

#[reactor]
impl Account {
    #[on]
    fn opened(&self, _: &Opened) {}
}
