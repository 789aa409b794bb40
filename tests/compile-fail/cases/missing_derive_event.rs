include!("../fixture.rs");

pub struct Paid;

#[aggregate(id = account_id)]
impl Account {
    #[apply]
    fn paid(&mut self, _: &Paid) {}
}
