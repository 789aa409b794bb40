//! Event catalogs for factstr: validation, compatibility and export.
//!
//! A [`Catalog`] lists every event version that a program can read, each with a JSON Schema 2020-12.
//!
//! - A [`CatalogValidator`] holds payloads to it, and a [`Validator`] does so for a single schema.
//! - [`check()`] tells whether code with a new catalog reads everything written under an old one.
//! - [`export()`] writes it as JSON Schema, TypeScript, Python, AsyncAPI or Markdown.
//!
//! ```
//! use factstr_schema::{Catalog, CatalogValidator, EventSchema};
//! use serde_json::json;
//!
//! let schema = json!({
//!     "type": "object",
//!     "properties": {"amount": {"type": "integer", "format": "uint32"}},
//!     "required": ["amount"],
//! });
//! let catalog = Catalog::new([EventSchema::new("Deposited", 1, schema)], [])?;
//!
//! let validator = CatalogValidator::new(&catalog)?;
//! assert!(validator.validate("Deposited", 1, &json!({"amount": 5})).is_ok());
//! assert!(validator.validate("Deposited", 1, &json!({"amount": -5})).is_err());
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod catalog;
mod check;
mod export;
mod schema;
mod shape;
mod validate;

pub use catalog::{
    Catalog, CatalogError, CatalogValidator, Component, ComponentKind, ERASURE_EVENT, EventSchema, Mismatch,
};
pub use check::{Finding, FindingKind, Report, check};
pub use export::{ExportError, ExportedFile, Format, UnknownFormat, export, write_files};
pub use schema::SchemaError;
pub use validate::{Validator, Violation};
