include!("../fixture.rs");

#[aggregate(id = account_id)]
impl Account {}
