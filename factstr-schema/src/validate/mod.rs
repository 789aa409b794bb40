//! Holds payloads to schemas.

mod explain;
pub(crate) mod large_numbers;
mod violation;

use std::fmt;
use std::sync::Arc;

use serde_json::Value;

use explain::Explainer;
pub use violation::Violation;

use crate::SchemaError;
use crate::schema::document::Document;
use crate::schema::formats::{INTEGER_FORMATS, TEXT_FORMATS};

/// A compiled JSON Schema 2020-12. Clones share the compiled form.
///
/// Standard formats such as `email`, `uri`, `uuid` and `date-time` are asserted, and unknown ones are
/// ignored. The integer formats of schemars (`uint32`, `int64`, …) admit what serde reads into that type:
/// numbers in its range, written without a fraction.
///
/// ```
/// use factstr_schema::Validator;
/// use serde_json::json;
///
/// let validator = Validator::new(&json!({"properties": {"to": {"format": "email"}}}))?;
/// let violation = validator.validate(&json!({"to": "nobody"})).unwrap_err();
/// assert_eq!((violation.path(), violation.rule()), ("/to", "format"));
/// # Ok::<(), factstr_schema::SchemaError>(())
/// ```
#[derive(Clone)]
pub struct Validator {
    compiled: Arc<Compiled>,
}

struct Compiled {
    deciding: Predicate,
    document: Document,
    explainer: Explainer,
}

impl Validator {
    /// Compiles a schema. It is read as 2020-12 whatever its `$schema` says.
    ///
    /// # Errors
    ///
    /// If the schema is malformed, refers to anything outside itself, or has references that never end.
    pub fn new(schema: &Value) -> Result<Self, SchemaError> {
        let document = Document::new(schema)?;
        let deciding = Predicate::new(&document, document.root().clone())?;
        Ok(Self { compiled: Arc::new(Compiled { deciding, document, explainer: Explainer::default() }) })
    }

    /// Checks a payload.
    ///
    /// # Errors
    ///
    /// The first rule that the payload breaks. Within a union, that is a rule of the closest alternative.
    pub fn validate(&self, payload: &Value) -> Result<(), Violation> {
        let Compiled { deciding, document, explainer } = &*self.compiled;
        if deciding.accepts(payload) { Ok(()) } else { Err(explainer.explain(document, payload)) }
    }

    /// As [`validate`](Self::validate), for JSON text. Unlike a `Value`, that keeps integers beyond 64 bits exact.
    ///
    /// # Errors
    ///
    /// Those of [`validate`](Self::validate), and the rule `json` if the text cannot be read.
    pub fn validate_text(&self, payload: &str) -> Result<(), Violation> {
        large_numbers::with_payload(payload, |payload| self.validate(payload))
    }

    pub(crate) fn document(&self) -> &Document {
        &self.compiled.document
    }
}

impl fmt::Debug for Validator {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Validator").finish_non_exhaustive()
    }
}

/// A compiled schema that only says yes or no.
pub(crate) struct Predicate(jsonschema::Validator);

impl Predicate {
    /// Compiles a schema that may use the references of `document`.
    pub(crate) fn new(document: &Document, part: Value) -> Result<Self, SchemaError> {
        options().build(&document.standalone(part)).map(Self).map_err(|error| {
            SchemaError::new(document.original_pointer(error.instance_path().as_str()), error.to_string())
        })
    }

    pub(crate) fn accepts(&self, payload: &Value) -> bool {
        self.0.is_valid(payload)
    }
}

fn options() -> jsonschema::ValidationOptions<'static> {
    let mut options = jsonschema::draft202012::options()
        .offline()
        .should_validate_formats(true)
        .should_ignore_unknown_formats(true);
    for format in &INTEGER_FORMATS {
        options = options.with_number_format(format.name, move |number| {
            large_numbers::fits(format.name, number).unwrap_or_else(|| format.admits(number))
        });
    }
    for format in TEXT_FORMATS.iter() {
        options = options.with_format(format.name, move |text: &str| format.admits(text));
    }
    options
}
