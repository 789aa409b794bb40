include!("../fixture.rs");

#[derive(Serialize, Deserialize, JsonSchema, Event)]
#[event(nme = "paid")]
pub struct Paid {}
