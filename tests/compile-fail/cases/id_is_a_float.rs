include!("../fixture.rs");

#[derive(Serialize, Deserialize, JsonSchema, Event)]
pub struct Paid {
    #[id]
    account_id: f64,
}
