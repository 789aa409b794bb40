//! Each row of the table "Money and times" in `docs/modelling.md`.

#![cfg(test)]

use factstr::{NewEvent, blocking, prelude::*, schema};
use rust_decimal::Decimal;
use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema, Event)]
#[event(name = "paid")]
struct Paid {
    #[id]
    day: chrono::NaiveDate,
    amount: Decimal,
    by_chrono: chrono::DateTime<chrono::Utc>,
    by_jiff02: jiff02::Timestamp,
    #[schemars(with = "Timestamp")]
    by_jiff: jiff::Timestamp,
    #[schemars(with = "Timestamp")]
    #[serde(with = "time::serde::rfc3339")]
    by_time: time::OffsetDateTime,
    #[schemars(with = "Option<Timestamp>")]
    refunded_at: Option<jiff::Timestamp>,
    #[schemars(with = "String")]
    due_on: jiff::civil::Date,
}

#[derive(Default, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
struct Takings(Decimal);

#[projection(id = day, view(by = (total(), day)))]
impl Takings {
    #[apply]
    fn paid(&mut self, event: &Paid) {
        self.0 += event.amount;
    }

    fn total(&self) -> Decimal {
        self.0
    }
}

fn paid(amount: &str) -> Paid {
    let text = "2026-03-01T12:00:00.123456789+01:00";
    Paid {
        day: "2026-03-01".parse().unwrap(),
        amount: amount.parse().unwrap(),
        by_chrono: text.parse().unwrap(),
        by_jiff02: text.parse().unwrap(),
        by_jiff: text.parse().unwrap(),
        by_time: time::OffsetDateTime::parse(text, &time::format_description::well_known::Rfc3339).unwrap(),
        refunded_at: None,
        due_on: "2026-04-01".parse().unwrap(),
    }
}

#[test]
fn every_digit_comes_back() {
    let store = blocking::Store::open("memory:").unwrap();
    let events = [paid("1234567890123456789.123456789"), paid("-0.10")];
    store.append_events(events.clone()).unwrap();
    let history = store.history::<Takings>(events[0].day).unwrap();
    assert_eq!(
        history.iter().map(|entry| Paid::from_record(&entry.record).unwrap()).collect::<Vec<_>>(),
        events
    );
    assert_eq!(store.load::<Takings>(events[0].day).unwrap().0.to_string(), "1234567890123456789.023456789");
}

#[test]
fn the_catalog_checks_them_and_exports() {
    let catalog = factstr::domain![Takings].catalog().unwrap();
    for format in ["json-schema", "typescript", "python", "asyncapi", "markdown"] {
        assert!(!schema::export(&catalog, format.parse().unwrap()).unwrap().is_empty());
    }
    let store = blocking::Store::open("memory:").unwrap();
    store.block_on(store.as_async().register_catalog(&catalog, Default::default())).unwrap();
    let good = paid("1.5").into_new_event().unwrap().payload.to_value().unwrap();
    store.append([NewEvent::new("paid", &good)]).unwrap();
    for field in ["day", "amount", "by_chrono", "by_jiff02", "by_jiff", "by_time", "refunded_at"] {
        let mut bad = good.clone();
        bad[field] = "soon".into();
        let error = store.append([NewEvent::new("paid", bad)]).unwrap_err();
        assert!(error.to_string().contains(field), "{error}");
    }
}

#[test]
fn a_view_sorts_them_by_their_value() {
    let store = blocking::Store::open("memory:").unwrap();
    let amounts = ["10", "9.50", "-0.5", "9.5", "-12", "0"];
    let on_day =
        |(amount, day)| Paid { day: chrono::NaiveDate::from_yo_opt(2026, day).unwrap(), ..paid(amount) };
    store.append_events(amounts.into_iter().zip(1..).map(on_day).collect::<Vec<_>>()).unwrap();
    let view = store.as_async().view::<Takings>();
    let rows = store.block_on(async {
        view.start(Default::default()).await?.caught_up().await?;
        view.find(factstr::by!(Takings, total(), day)).all().await
    });
    assert!(
        rows.unwrap().iter().map(|row| row.state.0.to_string()).eq(["-12", "-0.5", "0", "9.50", "9.5", "10"])
    );
}
