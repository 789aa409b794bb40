include!("../fixture.rs");

#[read_model(name = "accounts")]
impl Account {
    #[on]
    fn opened(&self, _: &Opened) {}
}
