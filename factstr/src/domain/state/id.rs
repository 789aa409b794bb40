//! The values that can name a state, and how the compiler checks their types.

use std::marker::PhantomData;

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

/// An id that generated code has put together from its parts.
pub struct JoinedId<Id>(Payload, PhantomData<Id>);

#[diagnostic::do_not_recommend]
impl<Id: Serialize> AsId<Id> for JoinedId<Id> {
    fn to_id(&self, _: Seal) -> Result<Payload> {
        Ok(self.0.clone())
    }
}

/// Defines the function that joins so many parts. Each is an argument of its own, so a wrong one is blamed by itself.
macro_rules! joined_ids {
    ($function:ident, $has_parts:ident, $message:literal, $($value:ident: $part:ident),*) => {
        #[diagnostic::on_unimplemented(message = $message, label = "give one value for each part of `{Self}`")]
        pub trait $has_parts {
            $(type $part;)*
        }

        #[diagnostic::do_not_recommend]
        impl<$($part),*> $has_parts for ($($part,)*) {
            $(type $part = $part;)*
        }

        #[diagnostic::do_not_recommend]
        impl $has_parts for UnknownId {
            $(type $part = UnknownId;)*
        }

        pub fn $function<Id: $has_parts>($($value: &impl AsId<Id::$part>),*) -> Result<JoinedId<Id>> {
            Ok(JoinedId(Payload::encode(&[$($value.to_id(Seal)?),*])?, PhantomData))
        }
    };
}

joined_ids!(id_of_2, HasTwoParts, "this state's id is a `{Self}`, which does not have two parts", a: A, b: B);
joined_ids!(id_of_3, HasThreeParts, "this state's id is a `{Self}`, which does not have three parts", a: A, b: B, c: C);
joined_ids!(id_of_4, HasFourParts, "this state's id is a `{Self}`, which does not have four parts", a: A, b: B, c: C, d: D);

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
