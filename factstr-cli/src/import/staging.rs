//! Where checked events wait until the whole input has passed: a temporary SQLite database, which the
//! system removes however the process ends. The input is read once, so what is written is what was checked.

use anyhow::{Context, Result, anyhow};
use factstr::{EventRecord, KeyBackup, Metadata, NewEvent, Payload, Timestamp, Uuid, backend::Limits};
use rusqlite::{Connection, OptionalExtension, params};
use twox_hash::XxHash3_128;

use super::{payload_cipher::PayloadCipher, sizes::Sizes};
use crate::{
    input::{Place, Row},
    terminal::Progress,
};

/// A chunk is one transaction. A commit that is larger than this gets one to itself.
const CHUNK_EVENTS: usize = 8192;
const CHUNK_BYTES: usize = 4 << 20;

const SETUP: &str = "
    PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; PRAGMA cache_size = -4096;
    CREATE TABLE staged (
        position INTEGER PRIMARY KEY, commit_end INTEGER, place TEXT, event_id BLOB, seconds INTEGER,
        nanos INTEGER, event_type TEXT, schema_version INTEGER, idempotency_key TEXT, metadata TEXT, payload BLOB
    );
    CREATE TABLE keys (part TEXT);
    BEGIN";
const NO_ROOM: &str = "cannot keep the checked events in a temporary file; TMPDIR chooses its folder";

pub struct Staged {
    /// Rises from event to event: the source's own position, or the number of the row.
    pub position: u64,
    /// The same for all the events of one commit.
    pub commit_end: u64,
    pub place: String,
    pub event: NewEvent,
    pub idempotency_key: Option<String>,
}

impl Staged {
    /// A commit of its own.
    pub fn new(position: u64, place: Place, event: NewEvent) -> Self {
        Self { position, commit_end: position, place: place.to_string(), event, idempotency_key: None }
    }

    pub fn id(&self) -> Uuid {
        self.event.event_id.unwrap_or_default()
    }

    pub fn to_record(&self) -> EventRecord {
        let NewEvent { event_type, schema_version, payload, metadata, occurred_at, .. } = self.event.clone();
        let mut record =
            EventRecord::new(self.position, self.id(), occurred_at.unwrap_or_default(), event_type, payload);
        (record.schema_version, record.metadata) = (schema_version, metadata);
        (record.commit_end, record.idempotency_key) = (self.commit_end, self.idempotency_key.clone());
        record
    }

    /// Whether the record says that the same thing happened, and at the same time if this event has one.
    pub fn is_told_by(&self, record: &EventRecord) -> bool {
        let event = &self.event;
        (&event.event_type, event.schema_version) == (&record.event_type, record.schema_version)
            && record.payload.may_equal(&event.payload)
            && event.occurred_at.is_none_or(|time| time == record.occurred_at)
    }
}

pub struct Staging {
    database: Connection,
    pub events: u64,
    pub sizes: Sizes,
    /// What tells this input from any other: its `identity` if it has one, or else all of its content.
    identity: Option<u128>,
    content: XxHash3_128,
    cipher: Option<PayloadCipher>,
}

impl Staging {
    pub fn new(may_be_personal: bool) -> Result<Self> {
        let cipher = may_be_personal.then(PayloadCipher::new).transpose()?;
        let database = Connection::open("").context(NO_ROOM)?;
        database.execute_batch(SETUP).context(NO_ROOM)?;
        Ok(Self {
            database,
            events: 0,
            sizes: Sizes::default(),
            identity: None,
            content: XxHash3_128::new(),
            cipher,
        })
    }

    pub fn identify_as(&mut self, name: &str) {
        self.identity = Some(XxHash3_128::oneshot(name.as_bytes()));
    }

    /// A database goes on growing between two runs, so it is known by its first row alone.
    pub fn identify_by_first(&mut self, row: &Row) {
        if self.identity.is_none() {
            self.identify_as(row.to_payload().as_str());
        }
    }

    /// Adds a file's next row.
    pub fn push_next(&mut self, place: Place, event: NewEvent) -> Result<()> {
        self.push(&Staged::new(self.events + 1, place, event))
    }

    pub fn push(&mut self, staged: &Staged) -> Result<()> {
        let Staged { position, commit_end, place, event, idempotency_key } = staged;
        event.validate().with_context(|| place.clone())?;
        let payload = event.payload.as_str();
        let metadata = event.metadata.to_string();
        self.sizes.add(staged, if event.metadata.is_empty() { 0 } else { metadata.len() });
        self.sizes.check(Limits::default())?;
        self.events += 1;

        let (seconds, nanos) =
            event.occurred_at.map(|time| (time.unix_seconds(), time.subsec_nanos())).unzip();
        let id = event.event_id.map(Uuid::into_bytes);
        for part in [
            event.event_type.as_bytes(),
            payload.as_bytes(),
            metadata.as_bytes(),
            &event.schema_version.to_le_bytes(),
            &seconds.unwrap_or(i64::MIN).to_le_bytes(),
            &nanos.unwrap_or(0).to_le_bytes(),
            &id.unwrap_or_default(),
        ] {
            self.content.write(&(part.len() as u64).to_le_bytes());
            self.content.write(part);
        }
        let mut insert =
            self.database.prepare_cached("INSERT INTO staged VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)")?;
        let position = signed(*position);
        let encrypted =
            self.cipher.as_ref().map(|cipher| cipher.encrypt(position.cast_unsigned(), payload.as_bytes()));
        let encrypted = encrypted.transpose()?;
        let payload = encrypted.as_deref().unwrap_or(payload.as_bytes());
        let commit_end = signed(*commit_end);
        let name = &event.event_type;
        let version = event.schema_version;
        let values = params![
            position,
            commit_end,
            place,
            id,
            seconds,
            nanos,
            name,
            version,
            idempotency_key,
            metadata,
            payload
        ];
        insert.execute(values).map(drop).map_err(|error| match error.sqlite_error_code() {
            Some(rusqlite::ErrorCode::ConstraintViolation) => {
                anyhow!("{place}: another row has the same position")
            }
            _ => anyhow!("{NO_ROOM}: {error}"),
        })
    }

    /// Adds the next part of a backup's keys.
    pub fn push_keys(&mut self, keys: &KeyBackup) -> Result<()> {
        self.database
            .execute("INSERT INTO keys VALUES (?)", [serde_json::to_string(keys)?])
            .map(drop)
            .context(NO_ROOM)
    }

    /// One of those parts, counted from 0.
    pub fn keys(&self, number: u32) -> Result<Option<KeyBackup>> {
        let sql = "SELECT part FROM keys WHERE rowid = ? + 1";
        let text: Option<String> = self.database.query_row(sql, [number], |row| row.get(0)).optional()?;
        Ok(text.map(|text| serde_json::from_str(&text)).transpose()?)
    }

    /// The next events after a position, as whole commits; none at the end.
    fn chunk_after(&self, position: Option<u64>) -> Result<Vec<Staged>> {
        let mut select =
            self.database.prepare_cached("SELECT * FROM staged WHERE position > ? ORDER BY position")?;
        let mut rows = select.query([position.map_or(-1, signed)])?;
        let mut chunk = Vec::<Staged>::new();
        let mut bytes = 0;
        while let Some(row) = rows.next()? {
            let staged = self.read(row)?;
            let is_full = chunk.len() >= CHUNK_EVENTS || bytes >= CHUNK_BYTES;
            if is_full && chunk.first().is_some_and(|first| first.commit_end != staged.commit_end) {
                chunk.truncate(chunk.partition_point(|earlier| earlier.commit_end != staged.commit_end));
                break;
            }
            // Parsed metadata takes several times the room of its text.
            bytes += staged.event.payload.as_str().len() + 4 * row.get_ref(9)?.as_bytes()?.len();
            chunk.push(staged);
        }
        Ok(chunk)
    }

    /// The last event at or before a position.
    pub fn at_or_before(&self, position: u64) -> Result<Option<Staged>> {
        let sql = "SELECT * FROM staged WHERE position <= ? ORDER BY position DESC LIMIT 1";
        let mut select = self.database.prepare_cached(sql)?;
        select.query_row([signed(position)], |row| Ok(self.read(row))).optional()?.transpose()
    }

    /// Removes each event whose id an earlier one has, unless `allow` fails for the two. Returns how many.
    pub fn remove_repeats(&mut self, allow: impl Fn(&Staged, &Staged) -> Result<()>) -> Result<u64> {
        let find = "
            CREATE INDEX by_id ON staged (event_id) WHERE event_id IS NOT NULL;
            CREATE TABLE repeats AS SELECT position, first FROM (
                SELECT event_id, min(position) AS first FROM staged WHERE event_id IS NOT NULL
                GROUP BY event_id HAVING count(*) > 1
            ) CROSS JOIN staged USING (event_id) WHERE position > first ORDER BY position";
        self.database.execute_batch(find).context(NO_ROOM)?;
        let mut select = self.database.prepare("SELECT first, position FROM repeats")?;
        let mut pairs = select.query([])?;
        while let Some(pair) = pairs.next()? {
            let event = |column: usize| self.at_or_before(pair.get::<_, i64>(column)?.cast_unsigned());
            if let (Some(first), Some(repeat)) = (event(0)?, event(1)?) {
                allow(&first, &repeat)?;
            }
        }
        let removed = self
            .database
            .execute("DELETE FROM staged WHERE position IN (SELECT position FROM repeats)", [])?;
        self.events -= removed as u64;
        Ok(removed as u64)
    }

    fn read(&self, row: &rusqlite::Row<'_>) -> Result<Staged> {
        let number = |column: usize| row.get::<_, i64>(column).map(i64::cast_unsigned);
        let text = |column: usize| anyhow::Ok(row.get_ref(column)?.as_str()?);
        let position = number(0)?;
        let id =
            row.get::<_, Option<[u8; 16]>>(3)?.map_or_else(|| self.derived_id(position), Uuid::from_bytes);
        let stored = row.get_ref(10)?.as_bytes()?;
        let decrypted = self.cipher.as_ref().map(|cipher| cipher.decrypt(position, stored)).transpose()?;
        let payload = str::from_utf8(decrypted.as_deref().unwrap_or(stored))?;
        let mut event = NewEvent::new(text(6)?, Payload::from_json_unchecked(payload))
            .with_event_id(id)
            .with_schema_version(row.get(7)?)
            .with_metadata(text(9)?.parse::<Metadata>()?);
        if let Some(seconds) = row.get(4)? {
            event.occurred_at = Some(Timestamp::from_unix(seconds, row.get(5)?)?);
        }
        Ok(Staged {
            position,
            commit_end: number(1)?,
            place: row.get(2)?,
            event,
            idempotency_key: row.get(8)?,
        })
    }

    /// The input's digest plus the position, as a version 8 UUID: the same on every run, another for each of
    /// two identical rows, and rising, so that the store's index of ids is not written all over.
    fn derived_id(&self, position: u64) -> Uuid {
        let digest = self.identity.unwrap_or_else(|| self.content.finish_128());
        uuid::Builder::from_custom_bytes(digest.wrapping_add(position.into()).to_be_bytes()).into_uuid()
    }
}

fn signed(position: u64) -> i64 {
    position.try_into().unwrap_or(i64::MAX)
}

/// Goes through the staged events a chunk at a time, with a progress bar.
pub struct Chunks<'a> {
    staging: &'a Staging,
    after: Option<u64>,
    progress: Progress,
}

impl<'a> Chunks<'a> {
    pub fn new(staging: &'a Staging, task: &str) -> Self {
        Self { staging, after: None, progress: Progress::events(task, staging.events) }
    }

    /// Leaves out the events up to this position.
    pub fn after(self, position: u64) -> Self {
        self.progress.set(position, self.staging.events);
        Self { after: Some(position), ..self }
    }

    pub fn next_chunk(&mut self) -> Result<Option<Vec<Staged>>> {
        let chunk = self.staging.chunk_after(self.after)?;
        let Some(last) = chunk.last() else { return Ok(None) };
        self.after = Some(last.position);
        self.progress.advance(chunk.len());
        Ok(Some(chunk))
    }
}
