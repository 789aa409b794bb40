//! From a row's fields to an event.

use anyhow::{Context, Result, bail};
use clap::Args;
use factstr::{Metadata, NewEvent, Payload, Uuid};

use crate::{
    input::{Field, Row, time::TimeOptions},
    json_text::{members, quoted},
};

#[derive(Args)]
#[command(next_help_heading = "Fields")]
pub struct Mapping {
    /// The field or column with the event's type. In JSON, a.b reaches into an object
    #[arg(long, value_name = "F")]
    pub type_field: Option<String>,
    /// The field with the time it occurred; otherwise the time of the import
    #[arg(long, value_name = "F")]
    time_field: Option<String>,
    /// The field with the payload; the others go into the metadata. Without it, they are the payload
    #[arg(long, value_name = "F")]
    payload_field: Option<String>,
    /// Copy an entity's id from the field SOURCE into the payload field TARGET; may be repeated
    #[arg(long, value_name = "SOURCE=TARGET", value_parser = id_field)]
    id_field: Vec<(String, String)>,
    /// The field with the version of the payload's schema; otherwise 1
    #[arg(long, value_name = "F", alias = "schema-version-field")]
    version_field: Option<String>,
    /// The field with the event's own id. A UUID becomes the event id; another id goes into the metadata
    #[arg(long, value_name = "F")]
    event_id_field: Option<String>,
    /// The field with an object of metadata
    #[arg(long, value_name = "F")]
    metadata_field: Option<String>,
    /// Accept rows without a --payload-field, as {}, and events that --id-field does not apply to
    #[arg(long)]
    allow_missing: bool,
    /// Keep the source's event ids in the metadata only, even if they are UUIDs
    #[arg(long)]
    new_ids: bool,
    #[command(flatten)]
    pub time: TimeOptions,
}

fn id_field(text: &str) -> Result<(String, String)> {
    let names = text.split_once('=').filter(|(source, target)| !source.is_empty() && !target.is_empty());
    let (source, target) = names.context("expected SOURCE=TARGET, such as aggregate_id=account")?;
    Ok((source.to_owned(), target.to_owned()))
}

impl Mapping {
    pub fn shapes_rows(&self) -> bool {
        self.type_field.is_some() || self.time_field.is_some() || self.payload_field.is_some()
    }

    pub fn reads_fields(&self) -> bool {
        self.version_field.is_some() || self.event_id_field.is_some() || self.metadata_field.is_some()
    }

    pub fn changes_ids(&self) -> bool {
        !self.id_field.is_empty() || self.new_ids
    }

    /// The columns that a table must have, and those that may be fields of its payload column instead.
    pub fn columns(&self) -> (Vec<&str>, Vec<&str>) {
        let Self {
            type_field, time_field, payload_field, version_field, event_id_field, metadata_field, ..
        } = self;
        let mapped = [type_field, time_field, payload_field, version_field, event_id_field, metadata_field];
        let mapped = mapped.into_iter().flatten().map(String::as_str);
        let sources = self.id_field.iter().map(|(source, _)| source.as_str());
        if payload_field.is_some() {
            (mapped.collect(), sources.collect())
        } else {
            (mapped.chain(sources).collect(), Vec::new())
        }
    }

    /// Reads the cells that hold JSON: those of these columns, of the payload and of the metadata.
    pub fn parse_json_cells(&self, row: &mut Row, columns: &[String]) -> Result<()> {
        row.fields.retain(|cell| {
            !(cell.is_blank() && self.allow_missing && self.payload_field.as_ref() == Some(&cell.name))
        });
        for cell in &mut row.fields {
            if self.payload_field.as_ref() == Some(&cell.name) {
                *cell = cell.parsed()?;
            } else if columns.iter().chain(&self.metadata_field).any(|name| *name == cell.name) {
                cell.json = if cell.is_blank() { "null".to_owned() } else { cell.parsed()?.json };
            }
        }
        Ok(())
    }

    /// The event in a row of JSON or CSV.
    pub fn event(&self, mut row: Row) -> Result<NewEvent> {
        let inner = self.payload_field.as_deref().and_then(|name| row.find(name));
        let ids = self.entity_ids(&row, inner.as_ref())?;
        let event_type = row.require(self.type_field.as_deref().unwrap_or_default())?.scalar()?;
        let mut event = NewEvent::new(event_type, Payload::from_json_unchecked("{}"));
        if let Some(name) = &self.time_field {
            self.set_time(&mut event, &row.require(name)?)?;
        }
        self.take_optional_fields(&mut event, &mut row)?;
        if let Some(name) = &self.payload_field {
            match row.take(name) {
                Some(field) => event.payload = field.payload(),
                None if self.allow_missing => {}
                None => bail!("{}; --allow-missing takes that as {{}}", row.lacks(name)),
            }
            keep_in_metadata(&mut event.metadata, &row.fields);
        } else {
            event.payload = row.to_payload();
        }
        self.add_entity_ids(event, &ids)
    }

    pub fn set_time(&self, event: &mut NewEvent, field: &Field) -> Result<()> {
        event.occurred_at = Some(self.time.read(&field.scalar()?).map_err(|error| field.error(error))?);
        Ok(())
    }

    /// Applies the flags for the metadata, the schema version and the event id.
    pub fn take_optional_fields(&self, event: &mut NewEvent, row: &mut Row) -> Result<()> {
        if let Some(field) =
            self.metadata_field.as_ref().and_then(|name| row.take(name)).filter(|it| !it.is_blank())
        {
            keep_in_metadata(&mut event.metadata, &field.object()?.fields);
        }
        if let Some(name) = &self.version_field {
            event.schema_version = schema_version(&row.require(name)?)?;
        }
        if let Some(name) = &self.event_id_field {
            self.set_event_id(event, &row.require(name)?)?;
        }
        Ok(())
    }

    /// Only a UUID is taken as unique beyond its file: many histories have an event `1`.
    pub fn set_event_id(&self, event: &mut NewEvent, field: &Field) -> Result<()> {
        let text = field.scalar()?;
        event.event_id = Uuid::try_parse(&text).ok().filter(|id| !id.is_nil() && !self.new_ids);
        if event.event_id.is_none_or(|id| id.to_string() != text) {
            keep(&mut event.metadata, "source_id", &field.payload());
        }
        Ok(())
    }

    /// The values for `--id-field`, each under its target's name. A source is a field of the row or of its payload.
    pub fn entity_ids(&self, row: &Row, payload: Option<&Field>) -> Result<Vec<Field>> {
        let mut ids = Vec::new();
        for (source, target) in &self.id_field {
            match row.find(source).or_else(|| payload?.object().ok()?.find(source)) {
                Some(id) if !id.is_blank() => ids.push(Field { name: target.clone(), ..id }),
                _ if self.allow_missing => {}
                Some(id) => {
                    bail!(id.error("--id-field finds it empty; --allow-missing imports the event without it"))
                }
                None => bail!(
                    "{}, for --id-field; --allow-missing imports the event without it",
                    row.lacks(source)
                ),
            }
        }
        Ok(ids)
    }

    /// Adds the ids at the end of the payload, whose own text stays as it is.
    pub fn add_entity_ids(&self, mut event: NewEvent, ids: &[Field]) -> Result<NewEvent> {
        for id in ids {
            let object = Some(event.payload.as_str()).filter(|&text| text != "null").unwrap_or("{}");
            let (Ok(present), Some(open)) = (members(object), object.strip_suffix('}')) else {
                if self.allow_missing {
                    break;
                }
                bail!(id.error(
                    "the payload is no object to put it in; --allow-missing imports the event without it"
                ));
            };
            match present.iter().find(|(name, _)| *name == id.name) {
                Some((_, value)) if Payload::from_json_unchecked(value.get()) == id.payload() => {}
                Some((_, value)) => {
                    bail!(id.error(format_args!(
                        "--id-field would replace the payload's {value} with {}",
                        id.json
                    )))
                }
                None => {
                    let comma = if present.is_empty() { "" } else { "," };
                    event.payload = Payload::from_json_unchecked(&format!(
                        "{open}{comma}{}:{}}}",
                        quoted(&id.name),
                        id.json
                    ));
                }
            }
        }
        Ok(event)
    }
}

pub fn schema_version(field: &Field) -> Result<u32> {
    let text = field.scalar()?;
    let number = text.strip_suffix(".0").unwrap_or(&text).parse().ok().filter(|&version| version > 0);
    number.ok_or_else(|| {
        field.error(format_args!("a schema version is a whole number from 1, and this is {text:?}"))
    })
}

/// Keeps each field as an entry. Correlation and causation ids are also put where the library looks for them.
pub fn keep_in_metadata(metadata: &mut Metadata, fields: &[Field]) {
    for field in fields {
        keep(metadata, &field.name, &field.payload());
    }
    for field in fields {
        let ours = match field.name.as_str() {
            "correlationId" | "correlationid" => "correlation_id",
            "causationId" | "causationid" => "causation_id",
            _ => continue,
        };
        if metadata.get(ours).is_none() {
            metadata.insert_payload(ours, &field.payload());
        }
    }
}

/// An entry whose name is taken gets a prefix, so that neither is lost.
fn keep(metadata: &mut Metadata, name: &str, value: &Payload) {
    match metadata.get(name) {
        Some(present) if present != value => keep(metadata, &format!("source_{name}"), value),
        _ => metadata.insert_payload(name, value),
    }
}
