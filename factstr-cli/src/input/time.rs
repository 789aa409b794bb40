//! Times as people and programs spell them. What could mean two instants is refused, with the flag that settles it.

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::{Args, ValueEnum};
use factstr::Timestamp;
use jiff::{
    SignedDuration,
    civil::{self, Date, DateTime, Time},
    fmt::{rfc2822, strtime::BrokenDownTime},
    tz::{Offset, TimeZone},
};

const UNKNOWN: &str = "it is no date and time in a known spelling; describe it with --time-format";
const NANOS_PER_SECOND: i128 = 1_000_000_000;

const YEAR_FIRST: [&str; 4] = ["%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%Y%m%d"];
const MONTH_NAMED: [&str; 8] =
    ["%d %B %Y", "%d %b %Y", "%d-%b-%Y", "%d/%b/%Y", "%B %d, %Y", "%b %d, %Y", "%B %d %Y", "%b %d %Y"];
const DAY_FIRST: [&str; 3] = ["%d/%m/%Y", "%d.%m.%Y", "%d-%m-%Y"];
const MONTH_FIRST: [&str; 3] = ["%m/%d/%Y", "%m.%d.%Y", "%m-%d-%Y"];
const CLOCKS: [&str; 6] = ["%I:%M:%S%.f %p", "%I:%M %p", "%H:%M:%S,%f", "%H:%M:%S%.f", "%H:%M", "%H%M%S%.f"];

#[derive(Args, Default, PartialEq)]
#[command(next_help_heading = "Times")]
pub struct TimeOptions {
    /// The zone of times that have none: UTC, an offset such as +01:00, or a name such as Europe/Berlin
    #[arg(long, value_name = "ZONE", value_parser = zone, allow_hyphen_values = true, alias = "timezone")]
    time_zone: Option<TimeZone>,
    /// How to read a date such as 01/02/2026
    #[arg(long, value_name = "ORDER")]
    date_order: Option<DateOrder>,
    /// What a time that is a number counts; from 1973 to 2286 its size tells the Unix units apart
    #[arg(long, value_name = "UNIT")]
    time_unit: Option<Unit>,
    /// The spelling of times as a strptime pattern, such as '%d.%m.%y %H:%M'
    #[arg(long, value_name = "PATTERN", conflicts_with_all = ["date_order", "time_unit"])]
    time_format: Option<String>,
    /// Which instant a local time means in an hour that a clock change repeats or skips
    #[arg(long, value_name = "WHICH")]
    clock_change: Option<ClockChange>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum DateOrder {
    Dmy,
    Mdy,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Unit {
    S,
    Ms,
    Us,
    Ns,
    Excel,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum ClockChange {
    Earlier,
    Later,
}

fn zone(text: &str) -> Result<TimeZone> {
    let fixed = offset(text).map(TimeZone::fixed);
    fixed
        .or_else(|| TimeZone::get(text).ok())
        .context("expected UTC, an offset, or a name such as Europe/Berlin")
}

/// `Z`, `UTC`, `+01`, `+0100`, `+01:00`, or JavaScript's `GMT+0100 (Central European Time)`.
fn offset(text: &str) -> Option<Offset> {
    let text = text.split_once(" (").map_or(text, |(offset, _)| offset).to_ascii_uppercase();
    let digits = ["UTC", "GMT", "Z"].iter().find_map(|name| text.strip_prefix(name));
    if digits == Some("") {
        return Some(Offset::UTC);
    }
    let parse = |pattern: &&str| BrokenDownTime::parse(pattern, digits.unwrap_or(&text)).ok()?.offset();
    ["%:z", "%z", "%:::z"].iter().find_map(parse)
}

impl TimeOptions {
    pub fn utc() -> Self {
        Self { time_zone: Some(TimeZone::UTC), ..Self::default() }
    }

    /// For a source that is known to hold Unix milliseconds, or text in UTC.
    pub fn milliseconds() -> Self {
        Self { time_unit: Some(Unit::Ms), ..Self::utc() }
    }

    pub fn read(&self, text: &str) -> Result<Timestamp> {
        if let (None, Ok(time)) = (&self.time_format, text.parse()) {
            return Ok(time);
        }
        let read = || {
            let nanos = self.instant(&text.replace(['\u{a0}', '\u{202f}'], " "))?.as_nanosecond();
            let seconds = nanos.div_euclid(NANOS_PER_SECOND);
            let rest = nanos.rem_euclid(NANOS_PER_SECOND);
            anyhow::Ok(Timestamp::from_unix(seconds.try_into()?, rest.try_into()?)?)
        };
        read()
            .with_context(|| format!("cannot read the time {:?}", text.chars().take(80).collect::<String>()))
    }

    fn instant(&self, text: &str) -> Result<jiff::Timestamp> {
        if let Some(pattern) = &self.time_format {
            let parts = BrokenDownTime::parse(pattern, text).context("it does not fit --time-format")?;
            if parts.offset().is_some() || parts.timestamp().is_some() {
                return Ok(parts.to_timestamp()?);
            }
            let named = parts.iana_time_zone().map(TimeZone::get).transpose()?;
            return self.in_zone(parts.to_datetime()?, named.as_ref());
        }
        if let Some(number) = Decimal::parse(text) {
            return self.counted(text, &number);
        }
        let (date, rest) = self.date(without_weekday(text))?;
        let (time, rest) = clock(rest).unwrap_or((Time::midnight(), rest));
        match (rest.trim(), offset(rest.trim())) {
            ("", _) => self.in_zone(date.to_datetime(time), None),
            (_, Some(offset)) => Ok(offset.to_timestamp(date.to_datetime(time))?),
            // Only in mail headers do names such as EST have one meaning.
            _ => rfc2822::DateTimeParser::new()
                .parse_timestamp(text)
                .ok()
                .filter(|_| has_mail_zone(text))
                .context(UNKNOWN),
        }
    }

    fn date<'a>(&self, text: &'a str) -> Result<(Date, &'a str)> {
        if let Some(found) = date_at_start(&YEAR_FIRST, text).or_else(|| date_at_start(&MONTH_NAMED, text)) {
            return Ok(found);
        }
        match (date_at_start(&DAY_FIRST, text), date_at_start(&MONTH_FIRST, text), self.date_order) {
            (None, None, _) => bail!(UNKNOWN),
            (Some(found), _, Some(DateOrder::Dmy)) | (_, Some(found), Some(DateOrder::Mdy)) => Ok(found),
            (_, _, Some(_)) => bail!("its day and month are not in the order of --date-order"),
            (Some(one), Some(other), None) if one != other => {
                bail!("the order of day and month is ambiguous; give --date-order dmy or --date-order mdy")
            }
            (Some(found), _, None) | (_, Some(found), None) => Ok(found),
        }
    }

    fn in_zone(&self, local: DateTime, own_zone: Option<&TimeZone>) -> Result<jiff::Timestamp> {
        let zone = own_zone.or(self.time_zone.as_ref());
        let zone =
            zone.context("it has no time zone; give --time-zone UTC, or a name such as Europe/Berlin")?;
        let instants = zone.to_ambiguous_timestamp(local);
        ensure!(
            !instants.is_ambiguous() || self.clock_change.is_some(),
            "a clock change repeats or skips that local time; give --clock-change earlier or --clock-change later"
        );
        Ok(if self.clock_change == Some(ClockChange::Later) { instants.later() } else { instants.earlier() }?)
    }

    fn counted(&self, text: &str, number: &Decimal) -> Result<jiff::Timestamp> {
        let could_be_a_date =
            text.len() == 12 && DateTime::strptime("%Y%m%d%H%M", text).is_ok_and(|it| it.year() < 2100);
        let by_size = match number.times(1).filter(|&whole| whole > 0 && !could_be_a_date).map(i128::ilog10) {
            Some(8 | 9) => Some(Unit::S),
            Some(11 | 12) => Some(Unit::Ms),
            Some(14 | 15) => Some(Unit::Us),
            Some(17 | 18) => Some(Unit::Ns),
            _ => None,
        };
        let unit = self.time_unit.or(by_size).context(
            "the number's unit is ambiguous; give --time-unit s, ms, us, ns or excel, or a --time-format such as %Y%m%d",
        )?;
        let out_of_range = || anyhow!("it is outside the years 0 to 9999; check --time-unit");
        let nanos_per_unit = match unit {
            Unit::S => NANOS_PER_SECOND,
            Unit::Ms => 1_000_000,
            Unit::Us => 1_000,
            Unit::Ns => 1,
            Unit::Excel => {
                // Days since 1899-12-30 in local time. Excel keeps milliseconds; the rest is rounding noise.
                let tenths = number
                    .times(864_000_000)
                    .and_then(|tenths| i64::try_from(tenths / 10 + tenths % 10 / 5).ok());
                let since = SignedDuration::from_millis(tenths.ok_or_else(out_of_range)?);
                let local = civil::date(1899, 12, 30).at(0, 0, 0, 0).checked_add(since);
                return self.in_zone(local.map_err(|_| out_of_range())?, None);
            }
        };
        let nanos = number.times(nanos_per_unit).filter(|nanos| nanos.unsigned_abs() < 1 << 70);
        nanos.and_then(|nanos| jiff::Timestamp::from_nanosecond(nanos).ok()).ok_or_else(out_of_range)
    }
}

fn has_mail_zone(text: &str) -> bool {
    ["EST", "EDT", "CST", "CDT", "MST", "MDT", "PST", "PDT"].iter().any(|name| text.ends_with(name))
        && text.contains(", ")
}

fn without_weekday(text: &str) -> &str {
    let length = ["%A", "%a"].iter().find_map(|pattern| BrokenDownTime::parse_prefix(pattern, text).ok());
    length.and_then(|(_, length)| text.get(length..)).map_or(text, |rest| rest.trim_start_matches([',', ' ']))
}

fn date_at_start<'a>(patterns: &[&str], text: &'a str) -> Option<(Date, &'a str)> {
    patterns.iter().find_map(|pattern| {
        let (parts, length) = BrokenDownTime::parse_prefix(pattern, text).ok()?;
        // A year of two digits would be read as one in the first century.
        let date = parts.to_date().ok().filter(|date| date.year() >= 1000)?;
        let rest = text.get(length..)?;
        (!rest.starts_with(|next: char| next.is_ascii_digit())).then_some((date, rest))
    })
}

fn clock(after_date: &str) -> Option<(Time, &str)> {
    let text = after_date.trim_start_matches([' ', ',', ':', 'T', 't']).trim_start_matches("at ");
    CLOCKS.iter().find_map(|pattern| {
        let (parts, length) = BrokenDownTime::parse_prefix(pattern, text).ok()?;
        // Without colons, fewer than six digits could be split in several ways.
        let is_clear = pattern.contains(':') || text.bytes().take_while(u8::is_ascii_digit).count() == 6;
        Some((parts.to_time().ok().filter(|_| is_clear)?, text.get(length..)?))
    })
}

/// `digits` times ten to the `exponent`. An `f64` would blur nanoseconds.
struct Decimal {
    digits: i128,
    exponent: i32,
}

impl Decimal {
    fn parse(text: &str) -> Option<Self> {
        let (mantissa, exponent) = text.split_once(['e', 'E']).unwrap_or((text, "0"));
        let (whole, fraction) = mantissa.split_once('.').unwrap_or((mantissa, ""));
        let exponent = exponent.parse::<i32>().ok()?.checked_sub(fraction.len().try_into().ok()?)?;
        Some(Self { digits: format!("{whole}{fraction}").parse().ok()?, exponent })
    }

    /// The whole part of the product.
    fn times(&self, factor: i128) -> Option<i128> {
        let product = self.digits.checked_mul(factor)?;
        let scale = 10_i128.checked_pow(self.exponent.unsigned_abs())?;
        if self.exponent < 0 { Some(product / scale) } else { product.checked_mul(scale) }
    }
}
