include!("../fixture.rs");

#[aggregate(id = account_id)]
pub struct Ledger;
