include!("../fixture.rs");

pub struct Paid;

#[reactor(name = "mailer")]
impl Account {
    #[on]
    fn paid(&self, _: &Paid) {}
}
