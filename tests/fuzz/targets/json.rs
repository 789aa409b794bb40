//! A payload and a predicate, with a `~` between them. The store must agree with serde_json and a plain matcher.

#![no_main]

use factstr::{EventFilter, EventQuery, NewEvent, Payload, blocking::Store};
use serde_json::Value;

/// Numbers are compared as floats here, so this can only be trusted when it says no.
fn may_contain(value: &Value, pattern: &Value) -> bool {
    match (value, pattern) {
        (Value::Object(members), Value::Object(wanted)) => {
            wanted.iter().all(|(key, part)| members.get(key).is_some_and(|member| may_contain(member, part)))
        }
        (Value::Array(items), Value::Array(wanted)) => {
            wanted.iter().all(|part| items.iter().any(|item| may_contain(item, part)))
        }
        (Value::Number(left), Value::Number(right)) => left.as_f64() == right.as_f64(),
        _ => value == pattern,
    }
}

/// Whether a float holds every number of the text well enough to tell it from the others.
fn has_only_short_numbers(text: &str) -> bool {
    text.split(|letter: char| !"0123456789.eE+-".contains(letter)).all(|number| number.len() < 5)
}

/// A store with an index and one without. They are replaced now and then, so that they stay small.
struct Stores([Store; 2]);

impl Stores {
    fn new() -> Self {
        let stores = [Store::open("memory:").unwrap(), Store::open("memory:").unwrap()];
        stores[0].add_index("a").unwrap();
        Self(stores)
    }

    fn matches(&self, event: &NewEvent, predicate: &Payload) -> bool {
        let [indexed, scanned] = self.0.each_ref().map(|store| {
            let number = store.append([event.clone()]).unwrap().last_sequence_number;
            let query = EventQuery::from(EventFilter::all().with_payload_predicates([predicate.clone()]));
            let found = store.query(&query.with_min_sequence_number(number - 1)).unwrap().event_records;
            found.iter().for_each(|record| assert_eq!(record.payload.as_str(), event.payload.as_str()));
            !found.is_empty()
        });
        assert_eq!(indexed, scanned);
        indexed
    }
}

thread_local! {
    static STORES: std::cell::RefCell<Stores> = Stores::new().into();
}

fn admitted(text: &str) -> Option<(NewEvent, Value)> {
    let event = NewEvent::new("noted", text.parse::<Payload>().ok()?);
    event.validate().ok()?;
    Some((event, serde_json::from_str(text).expect("what is admitted must decode")))
}

libfuzzer_sys::fuzz_target!(|input: &str| {
    let (payload, predicate) = input.split_once('~').unwrap_or((input, input));
    let Some((event, value)) = admitted(payload) else { return };
    let Some((NewEvent { payload: pattern, .. }, wanted)) = admitted(predicate) else { return };
    let is_equal = event.payload == pattern;
    STORES.with_borrow_mut(|stores| {
        if stores.0[0].head().unwrap().sequence_number() > 50 {
            *stores = Stores::new();
        }
        let matches = stores.matches(&event, &pattern);
        assert!(matches || !is_equal);
        if matches || has_only_short_numbers(input) {
            assert_eq!(matches, may_contain(&value, &wanted));
        }
    });
});
