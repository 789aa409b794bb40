include!("../fixture.rs");

#[aggregate(id = account_id)]
impl Account {
    #[apply]
    fn opened(&mut self, _: &Opened) {}
}

#[command]
fn open(cmd: &Open, #[id(cmd.account_id)] _: Option<&Account>) -> Option<Opened> {
    None
}
