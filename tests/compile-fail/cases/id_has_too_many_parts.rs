include!("../fixture.rs");

#[derive(Serialize, Deserialize, JsonSchema, Event)]
pub struct Shared {
    #[id]
    account_id: String,
    #[id]
    user_id: u64,
}

#[projection(id = (account_id, user_id))]
impl Account {
    #[apply]
    fn shared(&mut self, _: &Shared) {}
}

#[command]
fn open(cmd: &Open, #[id(cmd.account_id, 7, 8)] _: &Account) -> Option<Opened> {
    None
}
