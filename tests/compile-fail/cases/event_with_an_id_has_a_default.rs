include!("../fixture.rs");

#[derive(Default, Serialize, Deserialize, JsonSchema, Event)]
#[serde(default)]
pub struct Paid {
    #[id]
    account_id: String,
}
