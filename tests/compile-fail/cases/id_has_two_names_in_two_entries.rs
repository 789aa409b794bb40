include!("../fixture.rs");

#[derive(Serialize, Deserialize, JsonSchema, Event)]
pub struct Paid {
    #[id]
    #[serde(rename(deserialize = "account_id"), rename(serialize = "account"))]
    account_id: String,
}
