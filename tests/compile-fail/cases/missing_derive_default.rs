include!("../fixture.rs");

#[derive(Clone)]
pub struct Ledger;

#[aggregate(id = account_id)]
impl Ledger {
    #[apply]
    fn opened(&mut self, _: &Opened) {}

    #[command]
    fn open(&self, _: &Open) -> Opened {
        loop {}
    }
}
