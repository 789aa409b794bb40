include!("../fixture.rs");

#[aggregate(id = account_id)]
impl Account {
    #[apply]
    fn opened(&mut self, _: &Opened) {}
}

#[command]
fn open(_: &Open, _: &Account) -> Opened {
    loop {}
}
