include!("../fixture.rs");

#[derive(Default, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Ledger {
    cents: u64,
    tags: Vec<String>,
}

#[aggregate(id = account_id, view(by = tags))]
impl Ledger {
    #[apply]
    fn opened(&mut self, _: &Opened) {}
}
