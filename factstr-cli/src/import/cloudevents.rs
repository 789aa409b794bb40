//! An event in CloudEvents' JSON format. Attributes that the specification would refuse, as little-es writes
//! them, are kept like any other.

use anyhow::{Result, bail};
use base64::{Engine, prelude::BASE64_STANDARD};
use factstr::{NewEvent, Payload};

use super::mapping::{Mapping, keep_in_metadata, schema_version};
use crate::input::{Field, Row};

/// What `EventRecord::to_cloud_event` derives from a record, and so is not metadata when it comes back.
const DERIVED: [&str; 4] = ["source", "sequence", "correlationid", "causationid"];

pub fn event(mut row: Row, mapping: &Mapping) -> Result<NewEvent> {
    row.fields.retain(|attribute| attribute.json != "null");
    let Some(version) = row.take("specversion") else {
        bail!("{}, so this is not a CloudEvent; other JSON needs --from json", row.lacks("specversion"));
    };
    if !matches!(version.scalar()?.as_str(), "1.0" | "1.0.1" | "1.0.2") {
        bail!(version.error(format_args!("only CloudEvents 1.0 can be read, and this is {}", version.json)));
    }
    if row.find("source").is_none() {
        bail!(row.lacks("source"));
    }
    let data = take_data(&mut row)?;
    let ids = mapping.entity_ids(&row, data.as_ref())?;
    let payload = data.as_ref().map_or_else(|| Payload::from_json_unchecked("null"), Field::payload);
    let mut event = NewEvent::new(row.require("type")?.scalar()?, payload);
    if let Some(time) = row.take("time") {
        mapping.set_time(&mut event, &time)?;
    }
    if let Some(version) = row.take("factstrschemaversion") {
        event.schema_version = schema_version(&version)?;
        if let Some(metadata) = row.take("factstrmetadata") {
            event.metadata = metadata.parsed()?.decode()?;
        }
        row.fields.retain(|attribute| !DERIVED.contains(&attribute.name.as_str()));
    }
    let Some(id) = row.find("id") else { bail!(row.lacks("id")) };
    mapping.set_event_id(&mut event, &id)?;
    mapping.take_optional_fields(&mut event, &mut row)?;
    row.take("id");
    keep_in_metadata(&mut event.metadata, &row.fields);
    mapping.add_entity_ids(event, &ids)
}

/// The payload: `data`, or the JSON in `data_base64`. Other binary data stays encoded, in an object.
fn take_data(row: &mut Row) -> Result<Option<Field>> {
    let content_type =
        row.find("datacontenttype").map(|field| field.scalar()).transpose()?.unwrap_or_default();
    let media_type = content_type.split(';').next().unwrap_or_default().trim().to_ascii_lowercase();
    let is_json = media_type.rsplit(['/', '+']).next() == Some("json");
    if is_json {
        row.take("datacontenttype");
    }
    let data = row.take("data");
    let Some(encoded) = row.take("data_base64") else { return Ok(data) };
    if data.is_some() {
        bail!(encoded.error("an event has either this or \"data\""));
    }
    let bytes = BASE64_STANDARD.decode(encoded.decode::<String>()?);
    let bytes = bytes.map_err(|error| encoded.error(format_args!("invalid Base64: {error}")))?;
    let json = if is_json {
        let text = String::from_utf8(bytes).map_err(|_| encoded.error("its JSON is not valid UTF-8"))?;
        text.parse::<Payload>().map_err(|error| encoded.error(error))?.to_string()
    } else {
        format!(r#"{{"data_base64":{}}}"#, encoded.json)
    };
    Ok(Some(Field { json, ..encoded }))
}
