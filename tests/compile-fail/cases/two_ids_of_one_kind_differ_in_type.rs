include!("../fixture.rs");

#[derive(Serialize, Deserialize, JsonSchema, Event)]
pub struct Paid {
    #[id(account_id)]
    from: String,
    #[id(account_id)]
    to: u64,
}
