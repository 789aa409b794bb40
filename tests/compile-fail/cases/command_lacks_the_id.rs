include!("../fixture.rs");

pub struct Close {
    pub id: String,
}

#[aggregate(id = account_id)]
impl Account {
    #[apply]
    fn opened(&mut self, _: &Opened) {}

    #[command]
    fn close(&self, _: &Close) -> Opened {
        loop {}
    }
}
