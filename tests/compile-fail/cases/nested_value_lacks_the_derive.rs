include!("../fixture.rs");

#[derive(Serialize, Deserialize, JsonSchema)]
pub struct Payee {
    account_id: String,
}

#[derive(Serialize, Deserialize, JsonSchema, Event)]
pub struct Paid {
    #[ids(account_id)]
    payees: Vec<Payee>,
}

#[aggregate(id = account_id)]
impl Account {
    #[apply]
    fn opened(&mut self, _: &Opened) {}

    #[apply]
    fn paid(&mut self, _: &Paid) {}
}
