//! The user's own statements, with JSON values going in and coming out.

use std::collections::HashMap;

use bytes::BytesMut;
use futures_util::TryStreamExt;
use serde_json::Value;
use tokio_postgres::{
    Row, Statement,
    types::{Format, FromSql, IsNull, ToSql, Type, to_sql_checked},
};

use super::{calls::column, connection::Session, describe};
use crate::{
    BoxError, Timestamp,
    backend::SqlOutput,
    error::{ErrorKind, Result},
};

/// The statements that a transaction has run. One that only reads or changes rows is prepared when it comes again, as a read
/// model's do. They end with the transaction, or with any other statement that could change what they mean.
#[derive(Default)]
pub(super) struct Repeats(HashMap<String, Option<Statement>>);

impl Repeats {
    const MOST: usize = 64;

    async fn prepared(&mut self, session: &mut Session, text: &str) -> Result<Option<Statement>> {
        let verb = text.split_whitespace().next().unwrap_or_default();
        let is_plain =
            ["insert", "update", "delete", "select"].iter().any(|word| verb.eq_ignore_ascii_case(word));
        if !is_plain || self.0.len() >= Self::MOST {
            self.0.clear();
        }
        if !is_plain || !session.can_prepare() {
            return Ok(None);
        }
        let Some(known) = self.0.get_mut(text) else {
            self.0.insert(text.to_owned(), None);
            return Ok(None);
        };
        if known.is_none() {
            *known = Some(session.request(|client| Box::pin(client.prepare(text))).await?);
        }
        Ok(known.clone())
    }
}

pub(super) async fn run(
    session: &mut Session,
    repeats: &mut Repeats,
    text: &str,
    parameters: &[Value],
) -> Result<SqlOutput> {
    let request = async {
        let (prepared, values) = (repeats.prepared(session, text).await?, column(parameters, AsText));
        session
            .request(|client| {
                Box::pin(async move {
                    let stream = match prepared {
                        Some(statement) => client.query_raw(&statement, values).await?,
                        None => {
                            client
                                .query_typed_raw(
                                    text,
                                    std::iter::zip(values, std::iter::repeat(Type::UNKNOWN)),
                                )
                                .await?
                        }
                    };
                    let mut stream = std::pin::pin!(stream);
                    let rows: Vec<Row> = stream.as_mut().try_collect().await?;
                    Ok((rows, stream.rows_affected().unwrap_or(0)))
                })
            })
            .await
    };
    let (rows, changed) = request.await.map_err(|error| match error.kind() {
        ErrorKind::Storage => error.with_kind(ErrorKind::Sql),
        _ => error,
    })?;
    let cells =
        |row: &Row| (0..row.len()).map(|column| row.try_get(column).map(|Cell(value)| value)).collect();
    Ok(SqlOutput {
        columns: rows
            .first()
            .map_or(&[][..], Row::columns)
            .iter()
            .map(|column| column.name().to_owned())
            .collect(),
        rows: rows
            .iter()
            .map(cells)
            .collect::<Result<_, _>>()
            .map_err(|error| ErrorKind::Sql.error(describe(&error)))?,
        changed,
    })
}

/// Sent as text of no type, so that the server reads it as whatever the statement needs.
#[derive(Debug)]
struct AsText<'a>(&'a Value);

impl ToSql for AsText<'_> {
    fn to_sql(&self, _: &Type, out: &mut BytesMut) -> Result<IsNull, BoxError> {
        match self.0 {
            Value::Null => return Ok(IsNull::Yes),
            Value::String(text) => out.extend_from_slice(text.as_bytes()),
            other => out.extend_from_slice(other.to_string().as_bytes()),
        }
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

struct Cell(Value);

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
