include!("../fixture.rs");

#[derive(Serialize, Deserialize, JsonSchema, Event)]
#[event(name = "paid", name = "settled")]
pub struct Paid {}
