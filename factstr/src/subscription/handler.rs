//! What `#[on]` methods may take and return.

use crate::{BoxError, EventRecord, Metadata, Reaction, Sql, Timestamp, domain::event::event_type::Shape};

/// What the macros know about a reactor or a read model, as constant data.
pub struct HandlerType {
    pub name: &'static str,
    pub doc: &'static str,
    pub version: u32,
    pub events: Shape,
}

/// `Context` is a [`Reaction`] in a reactor and a [`Sql`] in a read model.
#[diagnostic::on_unimplemented(
    message = "this `#[on]` method cannot take `{Self}`",
    label = "after the event, take any of `&{Context}`, `&EventRecord`, `&Metadata` and `Timestamp`"
)]
pub trait HandlerArgument<'a, Context> {
    fn get(record: &'a EventRecord, context: &'a Context) -> Self;
}

macro_rules! arguments {
    ($([$($generics:tt)*] $context:ty: $argument:ty = |$record:pat_param, $given:pat_param| $value:expr;)*) => {$(
        #[diagnostic::do_not_recommend]
        impl<'a, $($generics)*> HandlerArgument<'a, $context> for $argument {
            fn get($record: &'a EventRecord, $given: &'a $context) -> Self {
                $value
            }
        }
    )*};
}

arguments! {
    [C] C: &'a EventRecord = |record, _| record;
    [C] C: &'a Metadata = |record, _| &record.metadata;
    [C] C: Timestamp = |record, _| record.occurred_at;
    [] Reaction: &'a Reaction = |_, reaction| reaction;
    [] Sql: &'a Sql = |_, sql| sql;
}

#[diagnostic::on_unimplemented(
    message = "a handler cannot return `{Self}`",
    label = "return nothing, or a `Result<(), E>` whose error converts into `factstr::BoxError`"
)]
pub trait Handled {
    fn into_result(self) -> Result<(), BoxError>;
}

#[diagnostic::do_not_recommend]
impl Handled for () {
    fn into_result(self) -> Result<(), BoxError> {
        Ok(())
    }
}

#[diagnostic::do_not_recommend]
impl<E: Into<BoxError>> Handled for Result<(), E> {
    fn into_result(self) -> Result<(), BoxError> {
        self.map_err(Into::into)
    }
}
