include!("../fixture.rs");

#[derive(Serialize, Deserialize, JsonSchema, Event)]
pub struct Named {
    #[id]
    account_id: String,
    #[personal(account_id)]
    name: String,
}
