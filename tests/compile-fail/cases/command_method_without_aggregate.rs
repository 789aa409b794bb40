include!("../fixture.rs");

impl Account {
    #[command]
    fn open(&self, _: &Open) -> Opened {
        loop {}
    }
}
