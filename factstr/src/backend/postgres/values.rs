//! JSON values as the parameters of the user's statements, and their results as JSON values.

use std::fmt;

use bytes::BytesMut;
use serde_json::Value;
use tokio_postgres::types::{Format, FromSql, IsNull, Kind, ToSql, Type, to_sql_checked};

use crate::{BoxError, Timestamp};

/// Sent as text of no type, so that the server reads it as whatever the statement needs.
pub(super) struct TextParameter(Option<String>);

impl TextParameter {
    /// A list goes as an array where the statement is known to want one, and as JSON text elsewhere.
    pub(super) fn new(value: &Value, wanted: Option<&Type>) -> Self {
        match (value, wanted.map(Type::kind)) {
            (Value::Array(items), Some(Kind::Array(_))) => Self(Some(array_literal(items))),
            _ => Self(text(value)),
        }
    }

    pub(super) fn holds_nul(&self) -> bool {
        self.0.as_ref().is_some_and(|text| text.contains('\0'))
    }
}

fn text(value: &Value) -> Option<String> {
    match value {
        Value::Null => None,
        Value::String(text) => Some(text.clone()),
        other => Some(other.to_string()),
    }
}

fn array_literal(items: &[Value]) -> String {
    let quoted = |text: String| format!("\"{}\"", text.replace('\\', "\\\\").replace('"', "\\\""));
    let elements: Vec<String> =
        items.iter().map(|item| text(item).map_or("NULL".to_owned(), quoted)).collect();
    format!("{{{}}}", elements.join(","))
}

/// The driver logs the parameters of prepared statements at `DEBUG`.
impl fmt::Debug for TextParameter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<redacted>")
    }
}

impl ToSql for TextParameter {
    fn to_sql(&self, _: &Type, out: &mut BytesMut) -> Result<IsNull, BoxError> {
        let Some(text) = &self.0 else { return Ok(IsNull::Yes) };
        out.extend_from_slice(text.as_bytes());
        Ok(IsNull::No)
    }

    fn accepts(_: &Type) -> bool {
        true
    }

    fn encode_format(&self, _: &Type) -> Format {
        Format::Text
    }

    to_sql_checked!();
}

pub(super) struct Cell(pub(super) Value);

impl FromSql<'_> for Cell {
    fn from_sql(kind: &Type, raw: &[u8]) -> Result<Self, BoxError> {
        let real = |real: f64| if real.is_finite() { real.into() } else { real.to_string().into() };
        Ok(Self(match *kind {
            Type::VOID => Value::Null,
            Type::BOOL => bool::from_sql(kind, raw)?.into(),
            Type::INT2 => i16::from_sql(kind, raw)?.into(),
            Type::INT4 => i32::from_sql(kind, raw)?.into(),
            Type::INT8 => i64::from_sql(kind, raw)?.into(),
            Type::FLOAT4 => real(f32::from_sql(kind, raw)?.into()),
            Type::FLOAT8 => real(f64::from_sql(kind, raw)?),
            Type::NUMERIC => numeric(raw).ok_or("only finite numeric values can be read")?,
            Type::BYTEA => raw.into(),
            Type::UUID => uuid::Uuid::from_sql(kind, raw)?.to_string().into(),
            Type::TIMESTAMPTZ => {
                Timestamp::try_from(std::time::SystemTime::from_sql(kind, raw)?)?.to_string().into()
            }
            Type::JSON => std::str::from_utf8(raw)?.into(),
            // The text follows a version byte.
            Type::JSONB => std::str::from_utf8(raw.get(1..).unwrap_or_default())?.into(),
            _ if matches!(kind.kind(), Kind::Array(_)) => {
                Vec::<Self>::from_sql(kind, raw)?.into_iter().map(|Self(item)| item).collect()
            }
            _ if matches!(kind.kind(), Kind::Enum(_)) => std::str::from_utf8(raw)?.into(),
            _ if <&str as FromSql<'_>>::accepts(kind) => <&str>::from_sql(kind, raw)?.into(),
            _ => return Err(format!("a column of type {kind} cannot be read; cast it to text").into()),
        }))
    }

    fn from_sql_null(_: &Type) -> Result<Self, BoxError> {
        Ok(Self(Value::Null))
    }

    fn accepts(_: &Type) -> bool {
        true
    }
}

/// `sum` of integers is a `numeric`. A whole one that fits becomes a number, any other its exact text.
/// On the wire it is four 16-bit fields (count, weight, sign, scale), then digits in base 10,000.
fn numeric(raw: &[u8]) -> Option<Value> {
    let fields: Vec<u16> = raw.as_chunks().0.iter().copied().map(u16::from_be_bytes).collect();
    let &[_, weight, sign @ (0 | 0x4000), scale, ref digits @ ..] = fields.as_slice() else { return None };
    let weight = i32::from(weight as i16);
    let digit = |power: i32| {
        format!("{:04}", usize::try_from(weight - power).ok().and_then(|at| digits.get(at)).unwrap_or(&0))
    };
    let whole: String = (0..=weight).rev().map(digit).collect();
    let whole = Some(whole.trim_start_matches('0')).filter(|digits| !digits.is_empty()).unwrap_or("0");
    let mut text = format!("{}{whole}", if sign == 0 { "" } else { "-" });
    if scale > 0 {
        let fraction: String = (1..=i32::from(scale.div_ceil(4))).map(|place| digit(-place)).collect();
        text = format!("{text}.{}", fraction.get(..scale.into())?);
    }
    Some(text.parse::<i64>().map_or_else(|_| text.into(), Value::from))
}
