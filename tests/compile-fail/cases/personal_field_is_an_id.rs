include!("../fixture.rs");

#[derive(Serialize, Deserialize, JsonSchema, Event)]
pub struct Named {
    #[id]
    account_id: String,
    #[id]
    #[personal(account_id)]
    email: factstr::Personal<String>,
}
