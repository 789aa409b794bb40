//! Writes catalogs, their exports and judged samples into a folder, for `scripts/check-exports`.

mod domain;
mod samples;

use std::fs;
use std::path::Path;

use factstr::BoxError;
use factstr::schema::{Catalog, CatalogValidator, Format, export, write_files};
use serde::Deserialize;
use serde_json::Value;

use self::samples::Written;

/// A catalog with the names and keywords that schemars never writes. Each event also lists `samples`.
const HANDWRITTEN: &str = include_str!("handwritten.json");

#[derive(Deserialize)]
struct Handwritten {
    events: Vec<Sampled>,
}

#[derive(Deserialize)]
struct Sampled {
    name: String,
    version: u32,
    samples: Vec<Value>,
}

pub async fn write_all(folder: &Path) -> Result<(), BoxError> {
    let (catalog, written) = domain::build().await?;
    write(&folder.join("derived"), &catalog, &written)?;

    let Handwritten { events } = serde_json::from_str(HANDWRITTEN)?;
    let written = events.iter().flat_map(|event| {
        event.samples.iter().map(|payload| Written::new(&event.name, event.version, payload.to_string()))
    });
    write(&folder.join("handwritten"), &Catalog::from_json(HANDWRITTEN)?, &written.collect::<Vec<_>>())
}

fn write(folder: &Path, catalog: &Catalog, written: &[Written]) -> Result<(), BoxError> {
    for format in Format::ALL {
        write_files(&export(catalog, *format)?, folder)?;
    }
    fs::write(folder.join("catalog.json"), catalog.to_json())?;
    let samples = samples::judge(&CatalogValidator::new(catalog)?, written)?;
    Ok(fs::write(folder.join("samples.json"), serde_json::to_string_pretty(&samples)?)?)
}
