include!("../fixture.rs");

#[projection]
impl Account {
    #[apply]
    fn opened(&mut self, _: &Opened) {}

    #[command]
    fn open(&self, _: &Open) -> Opened {
        loop {}
    }
}
