include!("../fixture.rs");

#[derive(Serialize, Deserialize, JsonSchema, Event)]
#[event(version = 2, upgrades = Opened)]
pub struct Paid {
    #[id]
    wallet_id: String,
}

impl From<Opened> for Paid {
    fn from(_: Opened) -> Self {
        loop {}
    }
}

#[projection(id = wallet_id)]
impl Account {
    #[apply]
    fn paid(&mut self, _: &Paid) {}
}
