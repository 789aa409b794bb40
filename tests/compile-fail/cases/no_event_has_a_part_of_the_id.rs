include!("../fixture.rs");

#[projection(id = (account_id, branch_id))]
impl Account {
    #[apply]
    fn opened(&mut self, _: &Opened) {}

    #[apply]
    fn closed(&mut self, _: &Closed) {}
}
