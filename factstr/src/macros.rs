//! The macros, with their reference. It is here so that its examples compile against the runtime.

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
/// A variant either wraps one event, or has named fields and is an event itself. Its payload is those
/// fields alone, under their serde attributes, whatever tagging the enum has.
///
/// | `#[event(...)]` | On a struct or a variant with its own fields |
/// |---|---|
/// | `name = "..."` | The stored name. Without it: serde's name for the item, which is usually the Rust name. |
/// | `alias = "..."` | A former stored name, which is still queried and read. Repeatable. |
/// | `version = 2` | The version of the payload's shape; 1 unless given. |
/// | `upgrades = OldType` | The previous version, which converts into this with `From` or `TryFrom`. For a variant it converts into the enum. |
/// | `downgrades` | This converts back into that type too, for [`Event::downgrade`](crate::Event::downgrade). |
///
/// `#[id]` marks a top-level field as an id whose *kind* is the field's Rust name; `#[id(kind)]` names
/// another kind. The field is anything that serialises to a string or a number, alone or in an `Option`, a
/// list, a set or an array. Its serde name and aliases are indexed and queried.
pub use factstr_macros::Event;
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
/// `AllowanceCommand`. The methods stay as they were written.
///
/// Events must be as public as the aggregate, and as each command that emits them. Otherwise the compiler
/// reports E0446, "private type in public interface": make the event `pub`, or the aggregate or command private.
///
/// | Key | Meaning |
/// |---|---|
/// | `id = kind` | The kind of id that it is loaded by. Every event must carry it. |
/// | `name = "..."` | Its name in catalogs, snapshots and errors; the type's name unless given. |
/// | `event_enum = Name`, `command_enum = Name` | Other names for the generated enums. |
/// | `snapshot` | Keeps snapshots. The type then needs `PartialEq`, `Serialize`, `Deserialize` and `JsonSchema`. |
/// | `snapshot(every = 100, interval_seconds = 60, version = 1)` | After how many events, how often while watched (0 turns either off), and a number to raise when code outside this impl block changes the fold (1 unless given). |
///
/// The command enum has one variant for each command, named after its type, or after its method if two types
/// share a name. It has `Serialize` and `Deserialize` if all the commands do, in serde's externally tagged
/// form: an object whose one key is the variant's name, as in `{"Spend": {"card": "c-1", "cents": 5}}`. So
/// renaming a command's type changes that key.
///
/// An `#[apply]` method takes `&mut self` and `&TheEvent`, then a [`Timestamp`](crate::Timestamp) or a
/// [`&Metadata`](crate::Metadata) if it wants them.
///
/// A `#[command]` method takes `&self` and `&TheCommand`, then any parameter of a free [`command`] function.
/// The id is the command's field of the kind's name, or the expression in `#[command(id = ...)]`. It may only
/// emit events that the aggregate applies, for its own id.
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
/// The first parameter is the command. The events commit only if none of the states has changed.
///
/// | Parameter | Gets |
/// |---|---|
/// | `#[id(expression)] name: &State` | The state with that id. |
/// | `#[id(expression)] name: &[State]` | One state for each id that the expression yields, in order, repeats included. |
/// | `name: &State` | A projection that has no id. |
/// | `#[service] name: &T` | The store's [service](crate::StoreBuilder::service) of that type. |
/// | `name: Timestamp` | The store's clock, which is also the events' `occurred_at`. |
/// | `name: &Metadata` | The metadata in the command's [options](crate::CommandOptions). |
///
/// It returns any [`Events`](crate::Events), alone or in a `Result`, and may be async. It runs again after
/// a conflict, so it should only read.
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
/// `name` names its checkpoint. An `#[on]` method takes `&self` and `&TheEvent`, then any of
/// [`&Reaction`](crate::Reaction), [`&EventRecord`](crate::EventRecord), [`&Metadata`](crate::Metadata) and
/// [`Timestamp`](crate::Timestamp). It returns nothing or a `Result`, and may be async.
///
/// A `#[before_batch]` and an `#[after_batch]` method run around each batch, and may take `&[EventRecord]`:
/// the batch, and those of it that were handled. The checkpoint moves only after `#[after_batch]` has
/// succeeded, so that is the place to flush a buffer.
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
/// The `#[reset]` method leaves the tables empty. It runs the first time, and whenever `version` is raised;
/// the events are then applied from the beginning. `#[on]` methods are as in a [`reactor`], with
/// [`&Sql`](crate::Sql) in place of `&Reaction`. A transaction may be rolled back and run again, so they
/// should have no other effect.
pub use factstr_macros::read_model;
