//! Reading SQL rows with serde, across the differences between the databases' types.

use serde::de::{
    DeserializeOwned, Deserializer, Error as _, IntoDeserializer, Visitor,
    value::{MapDeserializer, SeqDeserializer},
};
use serde_json::{Error as JsonError, Value};

use crate::{
    backend::SqlOutput,
    error::{Error, ErrorKind, Result},
};

pub(super) fn decode<T: DeserializeOwned>(output: SqlOutput) -> Result<Vec<T>> {
    let read = |(cells, number): (Vec<Value>, u64)| {
        serde_path_to_error::deserialize(Row { columns: &output.columns, cells }).map_err(|error| {
            Error::caused(ErrorKind::Sql, format_args!("row {number} does not fit the Rust type"), error)
        })
    };
    output.rows.into_iter().zip(1..).map(read).collect()
}

struct Row<'a> {
    columns: &'a [String],
    cells: Vec<Value>,
}

impl Row<'_> {
    fn only_cell(self) -> Result<Cell, JsonError> {
        let [cell] = self
            .cells
            .try_into()
            .map_err(|_| JsonError::custom("a row with several columns needs a tuple or a struct"))?;
        Ok(Cell(cell))
    }
}

/// Hands each method, given with its extra parameters, on to the deserializer `$target`.
macro_rules! methods {
    (|$this:ident, $visitor:ident| $target:expr; $($method:ident($($name:ident: $kind:ty),*))*) => {
        $(fn $method<V: Visitor<'de>>(self, $($name: $kind,)* $visitor: V) -> Result<V::Value, JsonError> {
            let $this = self;
            $target.$method($($name,)* $visitor)
        })*
    };
}

type Names = &'static [&'static str];

impl<'de> Deserializer<'de> for Row<'_> {
    type Error = JsonError;

    methods! { |row, visitor| MapDeserializer::new(row.columns.iter().map(String::as_str).zip(row.cells.into_iter().map(Cell)));
        deserialize_any() deserialize_map() deserialize_struct(name: &'static str, fields: Names) deserialize_ignored_any()
    }

    methods! { |row, visitor| SeqDeserializer::new(row.cells.into_iter().map(Cell));
        deserialize_tuple(length: usize) deserialize_tuple_struct(name: &'static str, length: usize)
    }

    methods! { |row, visitor| row.only_cell()?;
        deserialize_seq() deserialize_bool() deserialize_i8() deserialize_i16() deserialize_i32() deserialize_i64() deserialize_i128()
        deserialize_u8() deserialize_u16() deserialize_u32() deserialize_u64() deserialize_u128()
        deserialize_f32() deserialize_f64() deserialize_char() deserialize_str() deserialize_string()
        deserialize_bytes() deserialize_byte_buf() deserialize_option() deserialize_unit() deserialize_identifier()
        deserialize_unit_struct(name: &'static str) deserialize_newtype_struct(name: &'static str)
        deserialize_enum(name: &'static str, variants: Names)
    }
}

struct Cell(Value);

impl Cell {
    /// Lists and structs are kept as JSON text, and PostgreSQL's decimals arrive as text.
    fn parsed(self) -> Result<Value, JsonError> {
        if let Value::String(text) = &self.0 { serde_json::from_str(text) } else { Ok(self.0) }
    }

    /// SQLite keeps a boolean as 0 or 1.
    fn truth(self) -> Value {
        self.0.as_u64().filter(|&number| number <= 1).map_or(self.0, |number| Value::Bool(number == 1))
    }

    /// A number is not turned into text, because it may not be the text that was written.
    fn text(self) -> Result<Value, JsonError> {
        if !self.0.is_number() {
            return Ok(self.0);
        }
        Err(JsonError::custom(
            "invalid type: a number, expected a string; SQLite rounds a decimal in a NUMERIC column, so the portable \
             forms are a TEXT column, or an integer count of the smallest unit",
        ))
    }

    /// A plain name is a unit variant; any other variant is a JSON object.
    fn variant(self) -> Result<Value, JsonError> {
        if self.0.as_str().is_some_and(|text| text.starts_with('{')) { self.parsed() } else { Ok(self.0) }
    }
}

impl IntoDeserializer<'_, JsonError> for Cell {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

impl<'de> Deserializer<'de> for Cell {
    type Error = JsonError;

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, JsonError> {
        if self.0.is_null() { visitor.visit_none() } else { visitor.visit_some(self) }
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        visitor: V,
    ) -> Result<V::Value, JsonError> {
        visitor.visit_newtype_struct(self)
    }

    methods! { |cell, visitor| cell.truth(); deserialize_bool() }
    methods! { |cell, visitor| cell.text()?; deserialize_str() deserialize_string() }
    methods! { |cell, visitor| cell.variant()?; deserialize_enum(name: &'static str, variants: Names) }

    methods! { |cell, visitor| cell.parsed()?;
        deserialize_f32() deserialize_f64() deserialize_u64() deserialize_seq() deserialize_map()
        deserialize_tuple(length: usize) deserialize_tuple_struct(name: &'static str, length: usize)
        deserialize_struct(name: &'static str, fields: Names)
    }

    methods! { |cell, visitor| cell.0;
        deserialize_any() deserialize_i8() deserialize_i16() deserialize_i32() deserialize_i64() deserialize_i128()
        deserialize_u8() deserialize_u16() deserialize_u32() deserialize_u128() deserialize_char()
        deserialize_bytes() deserialize_byte_buf() deserialize_unit() deserialize_identifier()
        deserialize_unit_struct(name: &'static str) deserialize_ignored_any()
    }
}
