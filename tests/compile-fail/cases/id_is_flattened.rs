include!("../fixture.rs");

#[derive(Serialize, Deserialize, JsonSchema, Event)]
pub struct Paid {
    #[id]
    #[serde(flatten)]
    account: Opened,
}
