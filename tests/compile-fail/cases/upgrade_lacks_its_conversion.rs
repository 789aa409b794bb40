include!("../fixture.rs");

#[derive(Serialize, Deserialize, JsonSchema, Event)]
#[event(version = 2, upgrades = Opened)]
pub struct Paid {}
