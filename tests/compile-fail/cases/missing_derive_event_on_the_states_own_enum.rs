include!("../fixture.rs");

pub enum AccountEvent {
    Paid,
}

#[projection]
impl Account {
    #[apply]
    fn changed(&mut self, _: &AccountEvent) {}
}
