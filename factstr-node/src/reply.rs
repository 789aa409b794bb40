//! What JavaScript gets back.

use factstr::{Error, ErrorKind, EventRecord};
use napi_derive::napi;
use serde_json::Value;

pub(crate) type Result<T> = std::result::Result<T, Error>;

#[napi(object, object_from_js = false)]
pub struct Failure {
    pub code: String,
    pub message: String,
}

/// The outcome of a call. Each record is a text of its own, because a string's length is limited.
#[napi(object, object_from_js = false)]
#[derive(Default)]
pub struct Reply {
    pub failure: Option<Failure>,
    pub value: Option<String>,
    pub records: Option<Vec<String>>,
}

impl Reply {
    pub(crate) fn value(value: Value) -> Self {
        Self { value: Some(value.to_string()), ..Self::default() }
    }

    pub(crate) fn with_records(self, records: &[EventRecord]) -> Result<Self> {
        Ok(Self { records: Some(records.iter().map(record_text).collect::<Result<_>>()?), ..self })
    }
}

impl From<Error> for Reply {
    fn from(error: Error) -> Self {
        let failure = Failure { code: error.kind().code().to_owned(), message: error.to_string() };
        Self { failure: Some(failure), ..Self::default() }
    }
}

fn record_text(record: &EventRecord) -> Result<String> {
    serde_json::to_string(record).map_err(|error| {
        Error::new(ErrorKind::Corrupt, format_args!("event {} is not JSON: {error}", record.sequence_number))
    })
}
