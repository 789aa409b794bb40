include!("../fixture.rs");

#[aggregate(id = account_id)]
impl Account {
    #[apply]
    fn opened(&mut self, _: &Opened) {}
}

#[command]
fn open(cmd: &Open, #[id(child.parent())] _: &Account, #[id(cmd.account_id)] child: &Account) -> Option<Opened> {
    _ = child;
    None
}
