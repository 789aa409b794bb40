include!("../fixture.rs");

#[derive(Serialize, Deserialize, JsonSchema, Event)]
#[event(name = paid)]
pub struct Paid {}
