//! A record as a CloudEvent, for publishing it to other systems.

use serde::Serialize;
use uuid::Uuid;

use super::{EventRecord, Payload, Timestamp};
use crate::error::{ErrorKind, Result};

#[derive(Serialize)]
struct CloudEvent<'a> {
    specversion: &'static str,
    id: Uuid,
    source: &'a str,
    r#type: &'a str,
    time: Timestamp,
    #[serde(skip_serializing_if = "Option::is_none")]
    subject: Option<&'a str>,
    /// Text, since the format's integers end at 2^31; padded, since consumers compare it as text.
    sequence: String,
    factstrschemaversion: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    correlationid: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    causationid: Option<&'a str>,
    /// Text, since an attribute cannot be an object.
    #[serde(skip_serializing_if = "Option::is_none")]
    factstrmetadata: Option<String>,
    datacontenttype: &'static str,
    data: &'a Payload,
}

impl EventRecord {
    /// The record as a CloudEvents 1.0 event in the JSON format, on one line. Send it with the media type
    /// `application/cloudevents+json`.
    ///
    /// `source` is a URI reference that names the store. The `id` is the event's, so a consumer can drop what
    /// a reactor delivers twice. `subject`, `correlationid` and `causationid` come from the metadata, and
    /// the extensions `sequence`, `factstrschemaversion` and `factstrmetadata` carry the rest.
    ///
    /// # Errors
    ///
    /// If `source` is empty or holds a character that a URI cannot, or if the stored payload is damaged.
    ///
    /// ```
    /// use factstr::{EventRecord, Timestamp, Uuid};
    ///
    /// let record = EventRecord::new(7, Uuid::now_v7(), Timestamp::now(), "shipped", "{\n\"order\": 1}".parse()?);
    /// let body = record.to_cloud_event("/shop/orders")?;
    /// assert!(body.contains(r#""source":"/shop/orders","type":"shipped""#));
    /// assert!(body.ends_with(r#""data":{ "order": 1}}"#));
    /// assert!(record.to_cloud_event("my shop").is_err());
    /// # Ok::<(), factstr::Error>(())
    /// ```
    pub fn to_cloud_event(&self, source: &str) -> Result<String> {
        check_source(source)?;
        let event = CloudEvent {
            specversion: "1.0",
            id: self.event_id,
            source,
            r#type: &self.event_type,
            time: self.occurred_at,
            subject: attribute(self.metadata.get_str("subject")),
            sequence: format!("{:020}", self.sequence_number),
            factstrschemaversion: self.schema_version.to_string(),
            correlationid: attribute(self.metadata.correlation_id()),
            causationid: attribute(self.metadata.causation_id()),
            factstrmetadata: (!self.metadata.is_empty()).then(|| self.metadata.to_string()),
            datacontenttype: "application/json",
            data: &self.payload,
        };
        let json = serde_json::to_string(&event)
            .map_err(|cause| crate::Error::caused(ErrorKind::Corrupt, self.label(), cause))?;
        // In JSON a bare line break can only be white space.
        Ok(json.replace(['\n', '\r'], " "))
    }
}

/// The text, if the specification allows it as an attribute.
fn attribute(text: Option<&str>) -> Option<&str> {
    text.filter(|text| !text.is_empty() && !text.contains(char::is_control))
}

fn check_source(source: &str) -> Result<()> {
    let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-._~:/?#[]@!$&'()*+,;=%".contains(&byte);
    let is_escape = |rest: &str| rest.bytes().take(2).filter(u8::is_ascii_hexdigit).count() == 2;
    if !source.is_empty() && source.bytes().all(allowed) && source.split('%').skip(1).all(is_escape) {
        return Ok(());
    }
    Err(ErrorKind::InvalidInput.error(format_args!(
        "the CloudEvents source {source:?} is not a URI reference, such as /shop/orders or urn:example:shop"
    )))
}
