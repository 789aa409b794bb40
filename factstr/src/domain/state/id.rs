//! The values that can name a state, and how the compiler checks their types.

use serde::Serialize;

use crate::{
    Payload,
    domain::stand_ins::UnknownId,
    error::{ErrorKind, Result},
};

/// A value that names an id of type `Id`: the id itself, a reference to it, or a `&str` for a `String`.
/// An id of several parts is a tuple, and each part can be given in any of those ways.
///
/// It is sealed: other crates cannot implement it.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be used as an id of type `{Id}`",
    label = "give this the type that the events' `#[id]` field has: `{Id}`",
    note = "if a command's id is optional, take its state as `Option<&State>`"
)]
pub trait AsId<Id> {
    #[doc(hidden)]
    fn to_id(&self, _: Seal) -> Result<Payload>;
}

/// Other crates cannot name this, so they cannot write the method of [`AsId`].
pub struct Seal;

macro_rules! ids {
    ($([$($generics:tt)*] $value:ty => $id:ty;)*) => {$(
        #[diagnostic::do_not_recommend]
        impl<$($generics)*> AsId<$id> for $value {
            fn to_id(&self, _: Seal) -> Result<Payload> {
                Payload::encode(self).map_err(|error| error.with_kind(ErrorKind::InvalidInput).context("invalid id"))
            }
        }
    )*};
}

ids! {
    [Id: Serialize] Id => Id;
    [Id: Serialize] &Id => Id;
    [] &str => String;
    [] &&str => String;
}

/// Implements [`AsId`] for each tuple that borrows at least one part. The lists collect the generic parameters, the
/// parts of the value and the parts of the id.
macro_rules! tuple_ids {
    (owned [$($generic:ident)*] [$($value:ty,)*] [$($id:ty,)*]) => {};
    (borrowed [$($generic:ident)*] [$($value:ty,)*] [$($id:ty,)*]) => {
        ids! { [$($generic: Serialize),*] ($($value,)*) => ($($id,)*); }
    };
    ($so_far:ident [$($generic:ident)*] [$($value:ty,)*] [$($id:ty,)*] $next:ident $($rest:ident)*) => {
        tuple_ids!($so_far [$($generic)* $next] [$($value,)* $next,] [$($id,)* $next,] $($rest)*);
        tuple_ids!(borrowed [$($generic)* $next] [$($value,)* &$next,] [$($id,)* $next,] $($rest)*);
        tuple_ids!(borrowed [$($generic)*] [$($value,)* &str,] [$($id,)* String,] $($rest)*);
    };
}

tuple_ids!(owned [] [] [] A B);
tuple_ids!(owned [] [] [] A B C);
tuple_ids!(owned [] [] [] A B C D);

#[diagnostic::do_not_recommend]
impl<T> AsId<UnknownId> for T {
    fn to_id(&self, _: Seal) -> Result<Payload> {
        Payload::encode(&())
    }
}

/// The parts of an id, each of which generated code has borrowed.
pub struct Parts<T>(pub T);

macro_rules! parts {
    ($($value:ident: $id:ident),*) => {
        #[diagnostic::do_not_recommend]
        impl<$($id, $value: AsId<$id>),*> AsId<($($id,)*)> for Parts<($(&$value,)*)> {
            #[allow(non_snake_case)]
            fn to_id(&self, _: Seal) -> Result<Payload> {
                let ($($value,)*) = self.0;
                Payload::encode(&[$($value.to_id(Seal)?),*])
            }
        }
    };
}

parts!(W: A, X: B);
parts!(W: A, X: B, Y: C);
parts!(W: A, X: B, Y: C, Z: D);

/// An option of a value that can name an id.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not an optional id of type `{Id}`",
    label = "give an `Option<{Id}>` here, or take the state without the `Option`"
)]
pub trait OptionalId<Id> {
    fn to_optional_id(&self) -> Result<Option<Payload>>;
}

#[diagnostic::do_not_recommend]
impl<Id, T: AsId<Id>> OptionalId<Id> for Option<T> {
    fn to_optional_id(&self) -> Result<Option<Payload>> {
        self.as_ref().map(|id| id.to_id(Seal)).transpose()
    }
}

#[diagnostic::do_not_recommend]
impl<Id, T: AsId<Id>> OptionalId<Id> for &Option<T> {
    fn to_optional_id(&self) -> Result<Option<Payload>> {
        (*self).to_optional_id()
    }
}

/// What a parameter with a bare `#[id]` can refer to.
#[diagnostic::on_unimplemented(
    message = "`#[id]` alone gives the state's own id, which is a `{Id}` and not a `{Self}`",
    label = "take a `&{Id}`",
    note = "for another state, say where its id comes from, as in `#[id(cmd.account_id)]`"
)]
pub trait IdView<Id> {
    fn of(id: &Id) -> &Self;
}

#[diagnostic::do_not_recommend]
impl<Id> IdView<Id> for Id {
    fn of(id: &Id) -> &Id {
        id
    }
}

#[diagnostic::do_not_recommend]
impl IdView<String> for str {
    fn of(id: &String) -> &str {
        id
    }
}

/// An event, or a value in one, carries ids of the kind whose name hashes to `KIND`.
pub trait HasId<const KIND: u64> {
    type Id;
}

impl<const KIND: u64, E: HasId<KIND>> HasId<KIND> for Box<E> {
    type Id = E::Id;
}

/// Holds for two equal types, and for any two if one of them is a stand-in.
#[diagnostic::on_unimplemented(
    message = "this id has the type `{Self}`, but the others of its kind have `{Other}`",
    label = "use one type for this id in every event"
)]
pub trait SameId<Other, const HAS_STAND_IN: bool = false> {}

#[diagnostic::do_not_recommend]
impl<T> SameId<T> for T {}

#[diagnostic::do_not_recommend]
impl<T, Other> SameId<Other, true> for T {}

pub const fn same_id<This: SameId<Other, HAS_STAND_IN>, Other, const HAS_STAND_IN: bool>() {}
