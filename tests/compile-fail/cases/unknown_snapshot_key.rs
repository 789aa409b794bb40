include!("../fixture.rs");

#[derive(Default, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Ledger;

#[projection(snapshot(each = 5))]
impl Ledger {
    #[apply]
    fn opened(&mut self, _: &Opened) {}
}
