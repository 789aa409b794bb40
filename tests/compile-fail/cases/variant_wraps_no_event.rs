include!("../fixture.rs");

pub struct Paid;

#[derive(Event)]
pub enum Change {
    Opened(Opened),
    Paid(Paid),
}

#[aggregate(id = account_id)]
impl Account {
    #[apply]
    fn changed(&mut self, _: &Change) {}
}
