//! Refuses JSON text that readers would disagree on or choke on: a repeated or reserved key, half a surrogate
//! pair, a number beyond `f64`, or nesting past the limit.

use std::{cell::Cell, fmt};

use serde::de::{DeserializeSeed, Deserializer, Error as _, MapAccess, SeqAccess, Visitor};

use super::{json::Text, limits};
use crate::error::{Error, ErrorKind, Result};

/// serde_json reads an object with this key as the JSON text in its value.
const RESERVED_KEY: &str = "$serde_json::private::RawValue";

pub(super) fn check(text: &str) -> Result<()> {
    let too_deep = Cell::new(false);
    let mut parser = serde_json::Deserializer::from_str(text);
    match (Level { depth: 0, too_deep: &too_deep }).deserialize(&mut parser).and_then(|()| parser.end()) {
        Ok(()) => Ok(()),
        Err(_) if too_deep.get() => Err(limits::too_deep()),
        Err(error) => Err(Error::caused(ErrorKind::InvalidEvent, "unusable JSON", error)),
    }
}

#[derive(Clone, Copy)]
struct Level<'a> {
    depth: usize,
    too_deep: &'a Cell<bool>,
}

impl Level<'_> {
    fn inner<E: serde::de::Error>(self) -> Result<Self, E> {
        if self.depth == limits::MAX_DEPTH {
            self.too_deep.set(true);
            return Err(E::custom("too deep"));
        }
        Ok(Self { depth: self.depth + 1, ..self })
    }
}

impl<'de> DeserializeSeed<'de> for Level<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_any(self)
    }
}

macro_rules! accept {
    ($($method:ident($($argument:ty)?))*) => {
        $(fn $method<E>(self, $(_: $argument)?) -> Result<(), E> {
            Ok(())
        })*
    };
}

impl<'de> Visitor<'de> for Level<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a JSON value")
    }

    accept! { visit_unit() visit_bool(bool) visit_i64(i64) visit_u64(u64) visit_i128(i128) visit_u128(u128) visit_f64(f64) visit_str(&str) }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        let inner = self.inner()?;
        while items.next_element_seed(inner)?.is_some() {}
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut members: A) -> Result<(), A::Error> {
        let inner = self.inner()?;
        let mut keys = Vec::new();
        while let Some(Text(key)) = members.next_key()? {
            if key == RESERVED_KEY {
                return Err(A::Error::custom(format_args!("serde_json reserves the key {key:?}")));
            }
            members.next_value_seed(inner)?;
            keys.push(key);
        }
        keys.sort_unstable();
        match keys.windows(2).find(|pair| pair[0] == pair[1]) {
            Some(pair) => Err(A::Error::custom(format_args!("the key {:?} appears twice", pair[0]))),
            None => Ok(()),
        }
    }
}
