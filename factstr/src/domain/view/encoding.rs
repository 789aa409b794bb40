//! Writing values as text whose bytes sort as the values do. It is part of the stored format.
//!
//! No value's text is the start of another's of the same type, so texts can be joined to sort as a tuple does. Each ends
//! with an ASCII character, and none holds NUL.

use crate::{Timestamp, log::Scalar};

/// Ends a string or a number's digits. It sorts before everything that those can hold.
const END: char = '!';
/// Is followed by the code of a character that is not above it, as two hexadecimal digits.
const ESCAPE: char = '#';
/// Ends the digits of a negative number. It sorts after all digits.
const NEGATIVE_END: char = '~';

/// Writes the last `digits` hexadecimal digits of the number.
pub(crate) fn write_hex(number: u128, digits: u32, key: &mut String) {
    key.extend(
        (0..digits).rev().filter_map(|place| char::from_digit((number >> (4 * place)) as u32 & 0xf, 16)),
    );
}

pub(crate) fn write_text(text: &str, key: &mut String) {
    for letter in text.chars() {
        if letter <= ESCAPE {
            key.push(ESCAPE);
            write_hex(letter.into(), 2, key);
        } else {
            key.push(letter);
        }
    }
    key.push(END);
}

/// Writes a JSON scalar. Numbers sort by their value, whatever their size or spelling.
pub(crate) fn write_json(json: &str, key: &mut String) {
    match Scalar::parse(json) {
        Some(Scalar::Number(number)) if write_number(&number, key).is_some() => {}
        Some(Scalar::String(text)) => {
            key.push('s');
            // A time has a fraction only if it needs one. Its `Z` would sort after the point of another time's fraction.
            match text.strip_suffix('Z').filter(|_| text.parse::<Timestamp>().is_ok()) {
                Some(time) => {
                    write_text(time, key);
                    key.push('Z');
                }
                None => write_text(&text, key),
            }
        }
        _ => {
            key.push('x');
            write_text(json, key);
        }
    }
}

/// Writes the sign, the place of the decimal point, and the digits. Returns `None`, having written nothing, if that place is
/// beyond 16 bits.
fn write_number(canonical: &str, key: &mut String) -> Option<()> {
    if canonical == "0" {
        key.push('o');
        return Some(());
    }
    let (signed_digits, exponent) = canonical.split_once('e')?;
    let digits = signed_digits.trim_start_matches('-');
    let point = exponent.parse::<i16>().ok()?.checked_add(digits.len().try_into().ok()?)?;
    let point = point.abs_diff(i16::MIN);
    if digits.len() == signed_digits.len() {
        key.push('p');
        write_hex(point.into(), 4, key);
        key.extend(digits.chars().chain([END]));
    } else {
        key.push('n');
        write_hex((!point).into(), 4, key);
        let complements = digits.chars().filter_map(|digit| char::from_digit(9 - digit.to_digit(10)?, 10));
        key.extend(complements.chain([NEGATIVE_END]));
    }
    Some(())
}

/// The text for an id, from the JSON of its parts. It is never empty.
pub(crate) fn id_key(parts: &[impl AsRef<str>]) -> String {
    let mut key = String::new();
    for part in parts {
        write_json(part.as_ref(), &mut key);
    }
    if key.is_empty() { "-".to_owned() } else { key }
}

/// The least text that is greater than all which start with `prefix`, whose last character is ASCII.
pub(crate) fn after_all_with(prefix: &str) -> String {
    let mut bound = prefix.to_owned();
    let last = bound.pop();
    bound.extend(last.and_then(|last| char::from_u32(u32::from(last) + 1)));
    bound
}
