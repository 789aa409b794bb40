//! The types that a view can sort by.

use std::time::Duration;

use super::encoding::{write_hex, write_text};
use crate::{Timestamp, Uuid, domain::state::id::Seal};

/// A value that a [view](crate::View) can find and sort states by, in the order that it has in Rust.
///
/// Numbers, `bool`, `char`, strings, [`Timestamp`], `Duration` and [`Uuid`] are such values, and so are options and tuples
/// of them. The features `chrono`, `jiff02` and `rust_decimal` add those crates' times and numbers. For a type of your own,
/// [derive](macro@crate::SortKey) it. The trait is not for implementing by hand: its hidden items can change in any release.
#[diagnostic::on_unimplemented(
    message = "a view cannot sort by `{Self}`",
    label = "if the type is yours, add `#[derive(factstr::SortKey)]` to it",
    note = "otherwise sort by a method that returns a number, a string or a `Timestamp`, as in `by = name()`"
)]
pub trait SortKey {
    /// The type with the same order and no references.
    #[doc(hidden)]
    type Owned: SortKey;

    /// Differs between types whose keys cannot be compared with each other.
    #[doc(hidden)]
    const SHAPE: u64;

    #[doc(hidden)]
    fn write_key(&self, key: &mut String);
}

/// The shape of a type that is described by `name`, and is made of types with the shapes `parts`. It is FNV-1a.
pub const fn shape(name: &str, mut parts: &[u64]) -> u64 {
    const PRIME: u64 = 0x0100_0000_01b3;
    let mut hash: u64 = 0xcbf2_9ce4_8422_2325;
    let mut bytes = name.as_bytes();
    while let [byte, rest @ ..] = bytes {
        hash = (hash ^ *byte as u64).wrapping_mul(PRIME);
        bytes = rest;
    }
    while let [part, rest @ ..] = parts {
        hash = (hash ^ *part).wrapping_mul(PRIME);
        parts = rest;
    }
    hash
}

/// Implements the trait for types that sort as another value does.
macro_rules! sorts_as {
    ($($kind:ty: |$value:ident| $other:expr;)*) => {$(
        #[diagnostic::do_not_recommend]
        impl $crate::SortKey for $kind {
            type Owned = Self;
            const SHAPE: u64 = $crate::domain::view::sort_key::shape(stringify!($kind), &[]);

            fn write_key(&self, key: &mut String) {
                let $value = self;
                $crate::SortKey::write_key(&$other, key);
            }
        }
    )*};
}
#[allow(unused_imports, reason = "only some features use it")]
pub(super) use sorts_as;

macro_rules! integers {
    ($($kind:ty)*) => {$(
        #[diagnostic::do_not_recommend]
        impl SortKey for $kind {
            type Owned = Self;
            const SHAPE: u64 = shape(stringify!($kind), &[]);

            fn write_key(&self, key: &mut String) {
                write_hex(self.abs_diff(Self::MIN).into(), Self::BITS / 4, key);
            }
        }
    )*};
}

integers!(u8 u16 u32 u64 u128 i8 i16 i32 i64 i128);

sorts_as! {
    usize: |number| *number as u64;
    isize: |number| *number as i64;
    f32: |number| f64::from(*number);
    f64: |number| ordered_bits(*number);
    bool: |flag| u8::from(*flag);
    char: |letter| u32::from(*letter);
    String: |text| text.as_str();
    Duration: |length| (length.as_secs(), length.subsec_nanos());
    Timestamp: |time| (time.unix_seconds(), time.subsec_nanos());
    Uuid: |id| id.as_u128();
}

/// The order is that of `total_cmp`, except that the two zeros are equal.
fn ordered_bits(number: f64) -> u64 {
    let bits = (number + 0.0).to_bits();
    if bits >> 63 == 0 { bits | 1 << 63 } else { !bits }
}

#[diagnostic::do_not_recommend]
impl SortKey for str {
    type Owned = String;
    const SHAPE: u64 = String::SHAPE;

    fn write_key(&self, key: &mut String) {
        write_text(self, key);
    }
}

#[diagnostic::do_not_recommend]
impl<T: SortKey + ?Sized> SortKey for &T {
    type Owned = T::Owned;
    const SHAPE: u64 = T::SHAPE;

    fn write_key(&self, key: &mut String) {
        T::write_key(self, key);
    }
}

#[diagnostic::do_not_recommend]
impl<T: SortKey> SortKey for Option<T> {
    type Owned = Option<T::Owned>;
    const SHAPE: u64 = shape("Option", &[T::SHAPE]);

    fn write_key(&self, key: &mut String) {
        key.push(if self.is_some() { '1' } else { '0' });
        if let Some(value) = self {
            value.write_key(key);
        }
    }
}

macro_rules! tuples {
    () => {};
    ($first:ident $($rest:ident)*) => {
        #[diagnostic::do_not_recommend]
        impl<$first: SortKey, $($rest: SortKey),*> SortKey for ($first, $($rest,)*) {
            type Owned = ($first::Owned, $($rest::Owned,)*);
            const SHAPE: u64 = shape("tuple", &[$first::SHAPE, $($rest::SHAPE),*]);

            #[allow(non_snake_case)]
            fn write_key(&self, key: &mut String) {
                let ($first, $($rest,)*) = self;
                $first.write_key(key);
                $($rest.write_key(key);)*
            }
        }
        tuples!($($rest)*);
    };
}

tuples!(A B C D);

/// A value to compare a part of a view's key with, if that has the type `Part`: such a value, a reference to one, or a `&str`
/// for a `String`.
///
/// It is sealed: other crates cannot implement it.
#[diagnostic::on_unimplemented(
    message = "this part of the view's key is a `{Part}`, and not a `{Self}`",
    label = "give a `{Part}` here"
)]
pub trait AsKey<Part> {
    #[doc(hidden)]
    fn write_part(&self, key: &mut String, _: Seal);
}

macro_rules! parts {
    ($([$($generics:tt)*] $value:ty => $part:ty;)*) => {$(
        #[diagnostic::do_not_recommend]
        impl<$($generics)*> AsKey<$part> for $value {
            fn write_part(&self, key: &mut String, _: Seal) {
                self.write_key(key);
            }
        }
    )*};
}

parts! {
    [Part: SortKey] Part => Part;
    [Part: SortKey] &Part => Part;
    [] &str => String;
}
