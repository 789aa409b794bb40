include!("../fixture.rs");

#[reactor(name = "mailer")]
impl Account {
    #[on]
    fn opened(&self, _: &Opened, _: &Sql) {}
}
