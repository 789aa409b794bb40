include!("../fixture.rs");

#[derive(Serialize, Deserialize, JsonSchema, Event)]
pub struct Paid {
    #[id]
    #[serde(default)]
    account_id: String,
}
