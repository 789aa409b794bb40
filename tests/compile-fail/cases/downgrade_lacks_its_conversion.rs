include!("../fixture.rs");

#[derive(Serialize, Deserialize, JsonSchema, Event)]
#[event(version = 2, upgrades = Opened, downgrades)]
pub struct Paid {}

impl From<Opened> for Paid {
    fn from(_: Opened) -> Self {
        loop {}
    }
}
