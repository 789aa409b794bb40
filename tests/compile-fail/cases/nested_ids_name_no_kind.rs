include!("../fixture.rs");

#[derive(Serialize, Deserialize, JsonSchema, Event)]
pub struct Paid {
    #[ids]
    payees: Vec<Opened>,
}
