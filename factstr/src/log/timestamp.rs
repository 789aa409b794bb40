use std::{
    borrow::Cow,
    cell::Cell,
    fmt,
    ops::RangeInclusive,
    str::FromStr,
    time::{Duration, SystemTime},
};

use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de::Error as _};

use crate::{
    error::{Error, ErrorKind, Result},
    platform,
};

/// An instant in UTC, to the nanosecond, in the years 0 to 9999. As text and in JSON it is RFC 3339.
///
/// Deserialising also reads the rest of what the schema format `date-time` admits, so that no valid event fails to
/// load: a year with a sign, an offset that leads out of those years, and a fraction that is cut to nine digits.
///
/// ```
/// let time: factstr::Timestamp = "2026-03-01T12:00:00.5+01:00".parse()?;
/// assert_eq!(time.to_string(), "2026-03-01T11:00:00.5Z");
/// # Ok::<(), factstr::Error>(())
/// ```
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Default)]
pub struct Timestamp {
    seconds: i64,
    nanos: u32,
}

const NANOS: i128 = 1_000_000_000;
/// The Unix seconds of the years that RFC 3339 can write.
const RANGE: RangeInclusive<i64> = -62_167_219_200..=253_402_300_799;

/// The calendar repeats every 400 years. jiff ends shortly before 9999 does, so it gets other times shifted by those.
const CYCLE_YEARS: i64 = 400;
const CYCLE_SECONDS: i64 = 146_097 * 86_400;

thread_local! {
    static WRITES_NINE_DIGITS: Cell<bool> = const { Cell::new(false) };
}

impl Timestamp {
    /// The system's time. A command should take the store's time as an argument instead.
    pub fn now() -> Self {
        Self::from_jiff(platform::system_time())
    }

    /// The instant `seconds` and `nanos` after 1970 began.
    pub fn from_unix(seconds: i64, nanos: u32) -> Result<Self> {
        Self::from_nanoseconds(i128::from(seconds) * NANOS + i128::from(nanos)).ok_or_else(|| {
            ErrorKind::InvalidInput.error(format_args!("Unix time {seconds} is outside the years 0 to 9999"))
        })
    }

    /// Whole seconds since 1970, rounded down.
    pub fn unix_seconds(self) -> i64 {
        self.seconds
    }

    /// Nanoseconds after [`unix_seconds`](Self::unix_seconds).
    pub fn subsec_nanos(self) -> u32 {
        self.nanos
    }

    /// This instant moved forward, or `None` past the year 9999.
    pub fn checked_add(self, duration: Duration) -> Option<Self> {
        Self::from_nanoseconds(self.nanoseconds() + duration.as_nanos() as i128)
    }

    /// This instant moved back, or `None` before year 0.
    pub fn checked_sub(self, duration: Duration) -> Option<Self> {
        Self::from_nanoseconds(self.nanoseconds() - duration.as_nanos() as i128)
    }

    /// The time from `earlier` to this instant; zero if `earlier` is later.
    pub fn duration_since(self, earlier: Self) -> Duration {
        let nanoseconds = (self.nanoseconds() - earlier.nanoseconds()).max(0);
        Duration::new((nanoseconds / NANOS) as u64, (nanoseconds % NANOS) as u32)
    }

    /// Only deserialising can give one that is not.
    pub(crate) fn is_in_range(self) -> bool {
        RANGE.contains(&self.seconds)
    }

    /// Runs `serialise` with every timestamp written with nine digits of fraction, which sorts as text.
    pub(crate) fn with_nine_digits<T>(serialise: impl FnOnce() -> T) -> T {
        struct Restore(bool);
        impl Drop for Restore {
            fn drop(&mut self) {
                WRITES_NINE_DIGITS.set(self.0);
            }
        }
        let _restore = Restore(WRITES_NINE_DIGITS.replace(true));
        serialise()
    }

    fn nanoseconds(self) -> i128 {
        i128::from(self.seconds) * NANOS + i128::from(self.nanos)
    }

    fn from_nanoseconds(nanoseconds: i128) -> Option<Self> {
        let seconds = nanoseconds.div_euclid(NANOS).try_into().ok()?;
        Some(Self { seconds, nanos: nanoseconds.rem_euclid(NANOS) as u32 }).filter(|time| time.is_in_range())
    }

    fn from_jiff(time: jiff::Timestamp) -> Self {
        let nanoseconds = time.as_nanosecond();
        Self { seconds: nanoseconds.div_euclid(NANOS) as i64, nanos: nanoseconds.rem_euclid(NANOS) as u32 }
    }

    /// Reads a time of any year, by moving it into one that jiff can read.
    fn parse_any_year(text: &str) -> Option<Self> {
        if let Ok(time) = text.parse() {
            return Some(Self::from_jiff(time));
        }
        let (year, rest) = text.split_at(text.get(1..)?.find('-')? + 1);
        let lengths = if year.starts_with(['+', '-']) { 5..=8 } else { 4..=4 };
        let year: i64 = year.parse().ok().filter(|_| lengths.contains(&year.len()))?;
        let cycles = (year - 2000).div_euclid(CYCLE_YEARS);
        let shifted = Self::from_jiff(format!("{}{rest}", year - cycles * CYCLE_YEARS).parse().ok()?);
        Some(Self { seconds: shifted.seconds + cycles * CYCLE_SECONDS, ..shifted })
    }
}

/// The text without the digits of its fraction that are finer than a nanosecond.
fn cut_to_nanoseconds(text: &str) -> Cow<'_, str> {
    let Some((whole, fraction)) = text.split_once('.') else { return text.into() };
    match fraction.bytes().take_while(u8::is_ascii_digit).count() {
        ..=9 => text.into(),
        digits => format!("{whole}.{}{}", &fraction[..9], &fraction[digits..]).into(),
    }
}

fn not_a_time(text: &str) -> Error {
    ErrorKind::InvalidInput.error(format_args!(
        "{text:?} is not an RFC 3339 time in the years 0 to 9999, such as 2026-03-01T12:00:00Z"
    ))
}

impl TryFrom<Timestamp> for SystemTime {
    type Error = Error;

    fn try_from(time: Timestamp) -> Result<Self> {
        let epoch = Timestamp::default();
        Self::UNIX_EPOCH
            .checked_add(time.duration_since(epoch))
            .and_then(|later| later.checked_sub(epoch.duration_since(time)))
            .ok_or_else(|| ErrorKind::InvalidInput.error("the time is outside this system's range"))
    }
}

impl TryFrom<SystemTime> for Timestamp {
    type Error = Error;

    fn try_from(time: SystemTime) -> Result<Self> {
        match time.duration_since(SystemTime::UNIX_EPOCH) {
            Ok(after) => Self::default().checked_add(after),
            Err(before) => Self::default().checked_sub(before.duration()),
        }
        .ok_or_else(|| ErrorKind::InvalidInput.error("the time is outside the years 0 to 9999"))
    }
}

impl FromStr for Timestamp {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        Self::parse_any_year(text).filter(|time| time.is_in_range()).ok_or_else(|| not_a_time(text))
    }
}

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Ok(time) = jiff::Timestamp::from_nanosecond(self.nanoseconds()) {
            return fmt::Display::fmt(&time, f);
        }
        let shifted = jiff::Timestamp::new(self.seconds.rem_euclid(CYCLE_SECONDS), self.nanos as i32);
        let shifted = shifted.map_err(|_| fmt::Error)?;
        let text = f.precision().map_or_else(|| shifted.to_string(), |digits| format!("{shifted:.digits$}"));
        let (year, rest) = text.split_at(4);
        let year = year.parse::<i64>().map_err(|_| fmt::Error)?
            + self.seconds.div_euclid(CYCLE_SECONDS) * CYCLE_YEARS;
        if self.is_in_range() { write!(f, "{year:04}{rest}") } else { write!(f, "{year:+07}{rest}") }
    }
}

impl fmt::Debug for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl Serialize for Timestamp {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match WRITES_NINE_DIGITS.get() {
            true => serializer.collect_str(&format_args!("{self:.9}")),
            false => serializer.collect_str(self),
        }
    }
}

impl<'de> Deserialize<'de> for Timestamp {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = String::deserialize(deserializer)?;
        Self::parse_any_year(&cut_to_nanoseconds(&text)).ok_or_else(|| D::Error::custom(not_a_time(&text)))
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
