include!("../fixture.rs");

#[derive(Serialize, Deserialize, JsonSchema, Event)]
#[event(version = 1, upgrades = Opened)]
pub struct Paid {}

impl From<Opened> for Paid {
    fn from(_: Opened) -> Self {
        loop {}
    }
}
