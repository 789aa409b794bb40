include!("../fixture.rs");

#[derive(Serialize, Deserialize, Event)]
pub struct Paid {}
