include!("../fixture.rs");

#[derive(Event)]
pub enum Change {
    Opened(Opened),
    #[event(name = "Opened")]
    Reopened,
}
