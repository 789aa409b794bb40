include!("../fixture.rs");

#[derive(Deserialize, JsonSchema, Event)]
pub struct Paid {}
