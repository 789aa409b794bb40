include!("../fixture.rs");

#[aggregate(id = account_id)]
impl Account {
    #[apply]
    fn opened(&mut self, _: &Opened) {}
}

pub struct Refer(Option<String>);

#[command]
fn refer(cmd: &Refer, #[id(cmd.0)] _: &Account) -> Option<Opened> {
    None
}
