//! What each `format` means.
//!
//! The text formats are regular expressions, in the syntax that Rust and Python share, so that exported
//! models apply the very same rule. They also admit what chrono, jiff and url write beyond the RFCs: signed
//! years, signed and fractional durations, and characters such as `|` in a URL's path or query.

use std::sync::{LazyLock, OnceLock};

use regex::Regex;
use serde_json::Number;

use super::number::{Exact, PAST_I128};

/// The range of one of Rust's integer types, under the name that schemars gives it.
pub(crate) struct IntegerFormat {
    pub(crate) name: &'static str,
    pub(crate) min: Exact,
    pub(crate) max: Exact,
}

const fn integers(name: &'static str, min: i128, max: i128) -> IntegerFormat {
    IntegerFormat { name, min: Exact::Int(min), max: Exact::Int(max) }
}

pub(crate) static INTEGER_FORMATS: [IntegerFormat; 12] = [
    integers("int8", i8::MIN as i128, i8::MAX as i128),
    integers("int16", i16::MIN as i128, i16::MAX as i128),
    integers("int32", i32::MIN as i128, i32::MAX as i128),
    integers("int64", i64::MIN as i128, i64::MAX as i128),
    integers("int", i64::MIN as i128, i64::MAX as i128),
    integers("uint8", 0, u8::MAX as i128),
    integers("uint16", 0, u16::MAX as i128),
    integers("uint32", 0, u32::MAX as i128),
    integers("uint64", 0, u64::MAX as i128),
    integers("uint", 0, u64::MAX as i128),
    // A `Value` holds the largest 128-bit integers as floats, rounded up to the next power of two.
    IntegerFormat { name: "int128", min: Exact::Int(i128::MIN), max: Exact::Float(PAST_I128) },
    IntegerFormat { name: "uint128", min: Exact::Int(0), max: Exact::Float(2.0 * PAST_I128) },
];

impl IntegerFormat {
    pub(crate) fn named(name: &str) -> Option<&'static Self> {
        INTEGER_FORMATS.iter().find(|format| format.name == name)
    }

    /// Whether serde can read the number into this type. It refuses `1.0`, so this does too.
    pub(crate) fn admits(&self, number: &Number) -> bool {
        let value = Exact::of(number);
        let past_64_bits = value <= Exact::Int(i64::MIN.into()) || value > Exact::Int(u64::MAX.into());
        let rounded_by_parser = past_64_bits && self.name.ends_with("128");
        (!number.is_f64() || rounded_by_parser) && value.is_whole() && self.min <= value && value <= self.max
    }
}

pub(crate) struct TextFormat {
    pub(crate) name: &'static str,
    /// Must match the whole text.
    pub(crate) pattern: String,
    compiled: OnceLock<Option<Regex>>,
}

impl TextFormat {
    pub(crate) fn named(name: &str) -> Option<&'static Self> {
        TEXT_FORMATS.iter().find(|format| format.name == name)
    }

    pub(crate) fn admits(&self, text: &str) -> bool {
        let compiled = self.compiled.get_or_init(|| Regex::new(&format!("^(?:{})$", self.pattern)).ok());
        compiled.as_ref().is_some_and(|regex| regex.is_match(text))
    }
}

pub(crate) static TEXT_FORMATS: LazyLock<[TextFormat; 11]> = LazyLock::new(|| {
    [
        ("date", date()),
        ("date-time", format!("{}[Tt]{}", date(), time())),
        ("duration", duration()),
        ("email", email()),
        ("hostname", hostname()),
        ("ip", format!("{}|{}", ipv4(), ipv6())),
        ("ipv4", ipv4()),
        ("ipv6", ipv6()),
        ("time", time()),
        ("uri", uri()),
        ("uuid", "[0-9A-Fa-f]{8}(?:-[0-9A-Fa-f]{4}){3}-[0-9A-Fa-f]{12}".to_owned()),
    ]
    .map(|(name, pattern)| TextFormat { name, pattern, compiled: OnceLock::new() })
});

fn date() -> String {
    let century = "(?:[0-9]{2}|[+-][0-9]{2,4})";
    let day = "(?:0[1-9]|1[0-2])-(?:0[1-9]|1[0-9]|2[0-8])|(?:0[13-9]|1[0-2])-(?:29|30)|(?:0[13578]|1[02])-31";
    let leap_year = format!("{century}(?:0[48]|[2468][048]|[13579][26])");
    let leap_century = "(?:[+-][0-9]{0,2})?(?:[02468][048]|[13579][26])00";
    format!("(?:{century}[0-9]{{2}}-(?:{day})|(?:{leap_year}|{leap_century})-02-29)")
}

fn time() -> String {
    let minute = "(?:[01][0-9]|2[0-3]):[0-5][0-9]";
    format!(r"{minute}:(?:[0-5][0-9]|60)(?:\.[0-9]+)?(?:[Zz]|[+-]{minute})")
}

fn duration() -> String {
    let some_of = |units: &[&str]| {
        let starting_at = |first: usize| {
            let optional: String =
                units[first + 1..].iter().map(|unit| format!("(?:[0-9]+{unit})?")).collect();
            format!("[0-9]+{}{optional}", units[first])
        };
        (0..units.len()).map(starting_at).collect::<Vec<_>>().join("|")
    };
    let time = format!("T(?:{})", some_of(&["H", "M", r"(?:\.[0-9]+)?S"]));
    format!("-?P(?:(?:{})(?:{time})?|{time})", some_of(&["Y", "M", "W", "D"]))
}

fn hostname() -> String {
    let label = "[A-Za-z0-9](?:[A-Za-z0-9-]{0,61}[A-Za-z0-9])?";
    format!(r"{label}(?:\.{label})*")
}

fn email() -> String {
    let word = "[A-Za-z0-9!#$%&'*+/=?^_`{|}~-]+";
    let quoted = r#""(?:[ !#-\[\]-~]|\\[ -~])*""#;
    format!(r"(?:{word}(?:\.{word})*|{quoted})@(?:{}|\[(?:{}|IPv6:{})\])", hostname(), ipv4(), ipv6())
}

fn ipv4() -> String {
    let byte = "(?:25[0-5]|2[0-4][0-9]|1[0-9]{2}|[1-9]?[0-9])";
    format!(r"{byte}(?:\.{byte}){{3}}")
}

fn ipv6() -> String {
    let group = "[0-9A-Fa-f]{1,4}";
    let up_to = |groups: usize| format!("(?:(?:{group}:){{0,{}}}{group})?", groups - 1);
    let mut first_six = vec![format!("(?:{group}:){{6}}"), format!("::(?:{group}:){{5}}")];
    first_six.extend((1..=5).map(|before| format!("{}::(?:{group}:){{{}}}", up_to(before), 5 - before)));
    let last_two = format!("(?:{group}:{group}|{})", ipv4());
    format!("(?:(?:{}){last_two}|{}::{group}|{}::)", first_six.join("|"), up_to(6), up_to(7))
}

fn uri() -> String {
    let plain = "A-Za-z0-9._~%!$&'()*+,;=";
    let authority = format!(r"(?:[{plain}:-]*@)?(?:\[{}\]|[{plain}-]*)(?::[0-9]*)?", ipv6());
    format!("[A-Za-z][A-Za-z0-9+.-]*:(?://{authority}(?:[/?#][!-~]*)?|/?(?:[!-.0-~][!-~]*)?)")
}
