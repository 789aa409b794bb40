include!("../fixture.rs");

#[derive(Serialize, Deserialize, JsonSchema, Event)]
pub struct Named {
    account_id: String,
    #[personal(account_id)]
    name: factstr::Personal<String>,
}
