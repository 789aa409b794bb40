use std::{borrow::Cow, fmt, str::FromStr, time::Duration, time::SystemTime};

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de::Error as _};

use crate::error::{Error, ErrorKind, Result};

/// An instant in UTC, to the nanosecond, from the year 0 to 9999-12-30T22:00:00Z. As text and in JSON it
/// is RFC 3339.
///
/// ```
/// let time: factstr::Timestamp = "2026-03-01T12:00:00.5+01:00".parse()?;
/// assert_eq!(time.to_string(), "2026-03-01T11:00:00.5Z");
/// # Ok::<(), factstr::Error>(())
/// ```
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Default)]
pub struct Timestamp(jiff::Timestamp);

const NANOS: i128 = 1_000_000_000;
/// RFC 3339 has no negative years.
const YEAR_ZERO: i64 = -62_167_219_200;

impl Timestamp {
    /// The system's time. A command should take the store's time as an argument instead.
    pub fn now() -> Self {
        Self(jiff::Timestamp::now())
    }

    /// The instant `seconds` and `nanos` after 1970 began.
    pub fn from_unix(seconds: i64, nanos: u32) -> Result<Self> {
        Self::within_range(
            jiff::Timestamp::from_nanosecond(i128::from(seconds) * NANOS + i128::from(nanos)).ok(),
        )
        .ok_or_else(|| {
            ErrorKind::InvalidInput
                .error(format_args!("Unix time {seconds} is outside 0000-01-01 to 9999-12-30"))
        })
    }

    /// Whole seconds since 1970, rounded down.
    pub fn unix_seconds(self) -> i64 {
        self.0.as_nanosecond().div_euclid(NANOS) as i64
    }

    /// Nanoseconds after [`unix_seconds`](Self::unix_seconds).
    pub fn subsec_nanos(self) -> u32 {
        self.0.as_nanosecond().rem_euclid(NANOS) as u32
    }

    /// This instant moved forward, or `None` past the last one.
    pub fn checked_add(self, duration: Duration) -> Option<Self> {
        Self::within_range(self.0.checked_add(duration).ok())
    }

    /// This instant moved back, or `None` before year 0.
    pub fn checked_sub(self, duration: Duration) -> Option<Self> {
        Self::within_range(self.0.checked_sub(duration).ok())
    }

    /// The time from `earlier` to this instant; zero if `earlier` is later.
    pub fn duration_since(self, earlier: Self) -> Duration {
        self.0.duration_since(earlier.0).try_into().unwrap_or_default()
    }

    fn within_range(time: Option<jiff::Timestamp>) -> Option<Self> {
        time.map(Self).filter(|time| time.unix_seconds() >= YEAR_ZERO)
    }
}

impl TryFrom<Timestamp> for SystemTime {
    type Error = Error;

    fn try_from(time: Timestamp) -> Result<Self> {
        time.0
            .try_into()
            .map_err(|_| ErrorKind::InvalidInput.error("the time is outside this system's range"))
    }
}

impl TryFrom<SystemTime> for Timestamp {
    type Error = Error;

    fn try_from(time: SystemTime) -> Result<Self> {
        Self::within_range(time.try_into().ok())
            .ok_or_else(|| ErrorKind::InvalidInput.error("the time is outside 0000-01-01 to 9999-12-30"))
    }
}

impl FromStr for Timestamp {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Self::within_range(text.parse().ok()).ok_or_else(|| {
            ErrorKind::InvalidInput.error(format_args!(
                "{text:?} is not an RFC 3339 time before 9999-12-30T22:00:01Z, such as 2026-03-01T12:00:00Z"
            ))
        })
    }
}

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(&self.0, f)
    }
}

impl fmt::Debug for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl Serialize for Timestamp {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Timestamp {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(D::Error::custom)
    }
}

impl JsonSchema for Timestamp {
    fn inline_schema() -> bool {
        true
    }

    fn schema_name() -> Cow<'static, str> {
        "Timestamp".into()
    }

    fn json_schema(_: &mut SchemaGenerator) -> Schema {
        json_schema!({ "type": "string", "format": "date-time" })
    }
}
