//! What the macros know about a view, and the keys by which its states are found.

pub(crate) mod encoding;
mod foreign;
pub(crate) mod sort_key;

use std::{fmt, marker::PhantomData};

use serde::de::DeserializeOwned;
use sort_key::SortKey;

use super::state::{
    state_type::{AnyId, AnyState},
    stored::StoredStates,
};
use crate::State;

/// A state whose attribute has the key `view`, so that [`Store::view`](crate::Store::view) can list it. Implemented by
/// [`#[aggregate]`](macro@crate::aggregate) and [`#[projection]`](macro@crate::projection) only.
#[diagnostic::on_unimplemented(
    message = "`{Self}` has no view",
    label = "add `view` to the `#[aggregate]` or `#[projection]` attribute of `{Self}`"
)]
pub trait HasView: State<Id: DeserializeOwned + Send> {
    #[doc(hidden)]
    const VIEW: &'static ViewType;

    /// It has a field for each part of the id, and dereferences to the state. Only its type is used, to name those of keys.
    #[doc(hidden)]
    type Fields;
}

pub struct ViewType {
    pub states: StoredStates,
    pub keys: &'static [KeyType],
}

/// One `by = ...`.
pub struct KeyType {
    /// The parts as they are written, such as `status, starts_at()`.
    pub name: &'static str,
    /// Stands for the types of the parts.
    pub shape: u64,
    pub write: fn(&dyn AnyState, &AnyId, &mut String),
}

/// Names one of the keys that a view declares with `by = ...`, for [`View::find`](crate::View::find).
///
/// It takes the state's type, and then the parts of the key as they are declared. Any other key does not compile.
///
/// ```
/// # include!("../../../doc_fixture.rs");
/// #[derive(Default, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
/// struct Savings {
///     cents: u64,
/// }
///
/// #[projection(id = account_id, view(by = cents))]
/// impl Savings {
///     #[apply]
///     fn deposited(&mut self, event: &Deposited) {
///         self.cents += event.cents;
///     }
/// }
///
/// async fn count_large(store: &Store) -> Result<u64, factstr::Error> {
///     store.view::<Savings>().find(factstr::by!(Savings, cents)).range(1_000_000..).count().await
/// }
/// # fn main() {}
/// ```
#[macro_export]
macro_rules! by {
    ($state:ty, $($part:ident $(($($nothing:tt)*))?),+ $(,)?) => {{
        const NUMBER: usize = match $crate::__private::find_key(
            <$state as $crate::HasView>::VIEW,
            ::core::concat!($(", ", ::core::stringify!($part) $(, "()" $($nothing)*)?),+).split_at(2).1,
        ) {
            ::core::result::Result::Ok(number) => number,
            ::core::result::Result::Err(message) => ::core::panic!("{}", message.as_str()),
        };
        // The type depends on the number, so a key that is not declared gets no second error here.
        type Fields = <$crate::__private::Numbered<$state, NUMBER> as $crate::__private::Choice>::Type;
        $crate::__private::view_key::<$state, _>(NUMBER, |fields: &Fields| {
            $crate::__private::key_type(&($(&fields.$part $(($($nothing)*))?,)+))
        })
    }};
}

/// One of the keys of the view of `S`, whose parts have the types in the tuple `Parts`. Make it with [`by!`](crate::by!).
pub struct ViewKey<S, Parts> {
    /// Its place among the view's keys.
    pub(crate) number: usize,
    types: PhantomData<fn() -> (S, Parts)>,
}

impl<S: HasView, Parts> fmt::Debug for ViewKey<S, Parts> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("ViewKey").field(&S::VIEW.keys[self.number].name).finish()
    }
}

/// Chooses the [`HasView::Fields`] of `S`.
pub struct Numbered<S, const NUMBER: usize>(PhantomData<S>);

impl<S: HasView, const NUMBER: usize> super::stand_ins::Choice for Numbered<S, NUMBER> {
    type Type = S::Fields;
}

pub fn view_key<S: HasView, Parts>(
    number: usize,
    _: fn(&S::Fields) -> PhantomData<Parts>,
) -> ViewKey<S, Parts> {
    ViewKey { number, types: PhantomData }
}

/// Adds a part to a key, and gives its type.
pub fn write_part<T: SortKey>(value: &T, key: &mut String) -> PhantomData<T::Owned> {
    value.write_key(key);
    PhantomData
}

/// The type of a key, without its references.
pub fn key_type<K: SortKey>(_: &K) -> PhantomData<K::Owned> {
    PhantomData
}

/// The shape of the part that a function would write.
pub const fn part_shape<S, Id, K: SortKey>(_: fn(&S, &Id, &mut String) -> PhantomData<K>) -> u64 {
    K::SHAPE
}

/// The types of the parts of a key that a search has not used yet.
#[diagnostic::on_unimplemented(
    message = "this search has no further part of a key to compare",
    label = "`equal` and `range` each take the next part of the key in `find(by!(...))`, and `range` comes last"
)]
pub trait KeyParts {
    type First;
    type Rest;
}

macro_rules! key_parts {
    () => {};
    ($first:ident $($rest:ident)*) => {
        #[diagnostic::do_not_recommend]
        impl<$first, $($rest),*> KeyParts for ($first, $($rest,)*) {
            type First = $first;
            type Rest = ($($rest,)*);
        }
        key_parts!($($rest)*);
    };
}

key_parts!(A B C D);
