include!("../fixture.rs");

#[aggregate(id = account_id)]
impl Account {
    #[apply]
    fn opened(&mut self, _: &Opened) {}

    #[command]
    fn open(&self, _: Open) -> Opened {
        loop {}
    }
}
