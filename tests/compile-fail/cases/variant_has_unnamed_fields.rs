include!("../fixture.rs");

#[derive(Event)]
pub enum Change {
    Moved(String, String),
}
