include!("../fixture.rs");

#[derive(Serialize, JsonSchema, Event)]
pub struct Paid {}
