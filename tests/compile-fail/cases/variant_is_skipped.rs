include!("../fixture.rs");

#[derive(Serialize, Deserialize, JsonSchema, Event)]
pub enum Change {
    #[serde(skip)]
    Moved { to: String },
}
