include!("../fixture.rs");

#[derive(Serialize, Deserialize, JsonSchema, Event)]
pub struct Paid {
    #[id]
    #[serde(rename(serialize = "a"))]
    account_id: String,
}
