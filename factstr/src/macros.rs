//! The macros, each with an example that compiles against the runtime. Their reference is `docs/macros.md`.

/// Makes a struct an event, or each variant of an enum.
///
/// ```
/// use factstr::prelude::*;
/// use serde::{Deserialize, Serialize};
///
/// #[derive(Serialize, Deserialize, JsonSchema, Event)]
/// #[event(name = "money-moved")]
/// struct Moved {
///     #[id(account_id)]
///     from: String,
///     #[id(account_id)]
///     to: String,
///     #[schemars(range(min = 1))]
///     cents: u64,
/// }
///
/// #[derive(Event)]
/// #[serde(rename_all = "kebab-case")]
/// enum Ledger {
///     Moved(Moved),
///     AccountFrozen {
///         #[id]
///         account_id: String,
///     },
/// }
///
/// let frozen = Ledger::AccountFrozen { account_id: "a-1".into() }.into_new_event()?;
/// assert_eq!((&*frozen.event_type, frozen.payload.as_str()), ("account-frozen", r#"{"account_id":"a-1"}"#));
/// # Ok::<(), factstr::Error>(())
/// ```
///
/// `#[event(...)]` sets the stored name and version, and `#[id]` marks the fields by which events are found.
/// With the feature `personal`, `#[personal(subject)]` marks a `Personal<T>` field, whose value can be erased.
/// `docs/macros.md` in the repository has every key, with its default.
pub use factstr_macros::Event;
/// Marks the ids in a struct that is part of an event, such as a line of an order.
///
/// ```
/// use factstr::{Ids, prelude::*};
/// use serde::{Deserialize, Serialize};
///
/// #[derive(Serialize, Deserialize, JsonSchema, Ids)]
/// struct Line {
///     #[id]
///     product_id: String,
///     count: u32,
/// }
///
/// #[derive(Serialize, Deserialize, JsonSchema, Event)]
/// struct Ordered {
///     #[id]
///     order_id: u64,
///     #[ids(product_id)]
///     lines: Vec<Line>,
/// }
/// ```
///
/// `#[ids(...)]` names the kinds of id that the event takes from the value. A state with `id = product_id` then gets each
/// order that has a line for its product.
pub use factstr_macros::Ids;
/// Lets a [view](crate::View) find and sort states by a struct or an enum of yours, in the order that `#[derive(Ord)]` gives.
///
/// ```
/// #[derive(factstr::SortKey)]
/// struct PatientId(factstr::Uuid);
///
/// #[derive(factstr::SortKey)]
/// enum Status {
///     Free,
///     Held { by: PatientId },
///     Booked,
/// }
/// ```
///
/// Each field must be a [`SortKey`](trait@crate::SortKey) too.
pub use factstr_macros::SortKey;
/// Makes a type an aggregate: a fold of one id's events, with the commands that decide on it.
///
/// ```
/// # include!("../doc_fixture.rs");
/// trait Limits: Send + Sync {
///     fn daily_cents(&self) -> u64;
/// }
///
/// #[derive(Default, Clone)]
/// struct Allowance {
///     spent: u64,
///     last_spent_at: Option<Timestamp>,
/// }
///
/// struct Spend {
///     card: String,
///     cents: u64,
/// }
///
/// #[aggregate(name = "allowance", id = account_id)]
/// impl Allowance {
///     #[apply]
///     fn withdrawn(&mut self, event: &Withdrawn, at: Timestamp) {
///         self.spent += event.cents;
///         self.last_spent_at = Some(at);
///     }
///
///     #[command(id = cmd.card)]
///     async fn spend(&self, cmd: &Spend, #[service] limits: &dyn Limits, now: Timestamp) -> Option<Withdrawn> {
///         let allowed = self.spent + cmd.cents <= limits.daily_cents() && self.last_spent_at < Some(now);
///         allowed.then(|| Withdrawn { account_id: cmd.card.clone(), cents: cmd.cents })
///     }
/// }
/// # fn main() {}
/// ```
///
/// The type needs `Default` and `Clone`. The macro implements [`State`](crate::State) for it and
/// [`Command`](crate::Command) for each command, and generates the enums `AllowanceEvent` and
/// `AllowanceCommand`. `docs/macros.md` in the repository has every key and parameter.
pub use factstr_macros::aggregate;
/// Makes a free function the handler of a command that decides over several states.
///
/// ```
/// # include!("../doc_fixture.rs");
/// struct Sweep {
///     sources: Vec<String>,
///     target: String,
/// }
///
/// #[command]
/// fn sweep(cmd: &Sweep, #[id(cmd.sources)] sources: &[Account]) -> (Vec<Withdrawn>, Deposited) {
///     let emptied = cmd.sources.iter().zip(sources).map(|(id, from)| Withdrawn { account_id: id.clone(), cents: from.cents });
///     (emptied.collect(), Deposited { account_id: cmd.target.clone(), cents: sources.iter().map(|from| from.cents).sum() })
/// }
/// # fn main() {}
/// ```
///
/// It returns any [`Events`](crate::Events), alone or in a `Result`. They commit only if none of the states has
/// changed; after a conflict it runs again, so it should only read. `docs/macros.md` in the repository has
/// every parameter.
pub use factstr_macros::command;
/// Makes a type a projection: a fold without commands, by id or over the whole log.
///
/// It takes the keys and the `#[apply]` methods of [`aggregate`]. Without `id`, it is loaded with `()`.
///
/// ```
/// # include!("../doc_fixture.rs");
/// #[derive(Default, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
/// struct Turnover {
///     cents: u64,
/// }
///
/// #[projection(snapshot(every = 1000))]
/// impl Turnover {
///     #[apply]
///     fn deposited(&mut self, event: &Deposited) {
///         self.cents += event.cents;
///     }
/// }
/// # fn main() {}
/// ```
pub use factstr_macros::projection;
/// Makes a type a reactor: handlers with side effects, which get each event at least once and in order.
///
/// ```
/// # include!("../doc_fixture.rs");
/// struct Fees;
///
/// #[reactor(name = "fees")]
/// impl Fees {
///     #[on]
///     async fn deposited(&self, event: &Deposited, reaction: &Reaction) -> Result<(), BoxError> {
///         reaction.execute(Withdraw { account_id: event.account_id.clone(), cents: 1 }).await?;
///         Ok(())
///     }
/// }
///
/// # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
/// # let store = Store::open("memory:").await?;
/// let fees = store.start_reactor(Fees, ReactorOptions::new()).await?;
/// store.execute(Deposit { account_id: "a-1".into(), cents: 500 }).await?;
/// fees.caught_up().await?;
/// assert_eq!(store.load::<Account>("a-1").await?.cents, 499);
/// # Ok(()) }
/// ```
///
/// `name` names its checkpoint. `docs/macros.md` in the repository has the methods and their parameters.
pub use factstr_macros::reactor;
/// Makes a type a read model: handlers that write SQL tables in the transaction that moves their checkpoint.
///
/// ```
/// # include!("../doc_fixture.rs");
/// struct Deposits;
///
/// #[read_model(name = "deposits", version = 1)]
/// impl Deposits {
///     #[reset]
///     async fn reset(&self, sql: &Sql) -> Result<(), BoxError> {
///         sql.execute("DROP TABLE IF EXISTS deposits", ()).await?;
///         sql.execute("CREATE TABLE deposits (account_id TEXT, cents BIGINT)", ()).await?;
///         Ok(())
///     }
///
///     #[on]
///     async fn deposited(&self, event: &Deposited, sql: &Sql) -> Result<(), BoxError> {
///         sql.execute("INSERT INTO deposits VALUES ($1, $2)", (&event.account_id, event.cents)).await?;
///         Ok(())
///     }
/// }
/// # fn main() {}
/// ```
///
/// Raising `version` rebuilds the tables. A transaction may be rolled back and run again, so the methods should
/// have no other effect. `docs/macros.md` in the repository has them and their parameters.
pub use factstr_macros::read_model;
