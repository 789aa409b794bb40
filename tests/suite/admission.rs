//! What the checks let into the log, a load can read and find.

use std::collections::BTreeSet;

use proptest::strategy::{Strategy, ValueTree};

use crate::stores::*;

#[derive(Serialize, Deserialize, JsonSchema, Event)]
#[event(name = "opened")]
struct OpenedV1 {
    #[id]
    door: u32,
}

/// Declares a later version of `OpenedV1`.
macro_rules! successor {
    ($name:ident: $($keys:tt)*) => {
        #[derive(Serialize, Deserialize, JsonSchema, Event)]
        #[event($($keys)*)]
        struct $name {
            #[id]
            door: u32,
        }

        impl From<OpenedV1> for $name {
            fn from(old: OpenedV1) -> Self {
                Self { door: old.door }
            }
        }
    };
}

successor!(Upgraded: name = "opened", version = 2, upgrades = OpenedV1);
successor!(Renamed: name = "unlocked", version = 2, upgrades = OpenedV1);
successor!(Unconnected: name = "opened", version = 2);

#[derive(Default, Clone)]
struct Door;

#[projection(id = door)]
impl Door {
    #[apply]
    fn opened(&mut self, _: &OpenedV1) {}
}

#[tokio::test]
async fn a_state_that_cannot_read_a_version_of_its_domain_is_reported() {
    for domain in [domain![Door, Upgraded], domain![Door, Renamed], domain![Door, Unconnected]] {
        assert_fails!(domain.catalog(), Definition, "\"Door\" reads `OpenedV1`", "version 2");
        let audit = memory().await.audit(&domain).await.unwrap();
        assert_eq!(
            audit.problems.iter().map(|problem| problem.kind.code()).collect::<Vec<_>>(),
            ["definition"]
        );
    }
    let store = memory().await;
    store.append_events(Upgraded { door: 1 }).await.unwrap();
    let audit = store.audit(&domain![Door, Upgraded]).await.unwrap();
    assert_eq!(audit.problems[1].sequence_number, Some(1));
    domain![OpenedV1, Upgraded].catalog().unwrap();
}

#[tokio::test]
async fn a_later_version_without_upgrades_is_questioned() {
    let audit = memory().await.audit(&domain![Unconnected]).await.unwrap();
    assert!(audit.is_clean() && audit.to_string().contains("warning: `Unconnected` is version 2"), "{audit}");
    assert!(!memory().await.audit(&domain![Upgraded]).await.unwrap().to_string().contains("warning"));
}

#[derive(Serialize, Deserialize, JsonSchema, Event)]
#[event(name = "shipped")]
struct Shipped {
    #[id]
    #[serde(alias = "order")]
    order_id: Option<Uuid>,
    #[id(parcel_id)]
    #[serde(default)]
    parcels: Vec<Uuid>,
    carrier: Option<Uuid>,
}

#[tokio::test]
async fn an_id_in_a_spelling_that_no_load_finds_is_refused_and_listed() {
    let lower = Uuid::max().to_string();
    let upper = lower.to_uppercase();
    let misspelt =
        [json!({"order_id": upper}), json!({"order": upper}), json!({"parcels": [Uuid::nil(), upper]})];
    let store = memory().await;
    for payload in misspelt.iter().chain([&json!({"order_id": lower.replace('-', "")})]) {
        store.append(event("shipped", payload.clone())).await.unwrap();
    }
    store.register_catalog(&domain![Shipped].catalog().unwrap(), CatalogOptions::new()).await.unwrap();
    store
        .append(event("shipped", json!({"order": lower, "parcels": [lower], "carrier": upper})))
        .await
        .unwrap();
    for payload in misspelt {
        assert_fails!(store.append(event("shipped", payload)).await, InvalidEvent, "lower case");
    }
    let audit = store.audit(&domain![Shipped]).await.unwrap();
    let problems: Vec<_> =
        audit.problems.iter().map(|problem| (problem.kind.code(), problem.sequence_number)).collect();
    assert_eq!(problems, [1, 2, 3, 4].map(|number| ("id", Some(number))));
}

#[tokio::test]
async fn an_id_that_is_no_string_or_number_fails_its_first_append() {
    #[derive(Serialize, Deserialize, JsonSchema)]
    struct Seat {
        row: u8,
    }
    #[derive(Serialize, Deserialize, JsonSchema)]
    struct Pair(u8, u8);
    #[derive(Event)]
    enum Booking {
        One {
            #[id]
            seat: Seat,
        },
        Several {
            #[id(seat)]
            seats: Vec<Seat>,
        },
        Paired {
            #[id]
            pair: Option<Pair>,
        },
    }
    let store = memory().await;
    let bookings = [
        Booking::One { seat: Seat { row: 1 } },
        Booking::Several { seats: vec![Seat { row: 1 }] },
        Booking::Paired { pair: Some(Pair(1, 2)) },
    ];
    for booking in bookings {
        assert_fails!(store.append_events(booking).await, Definition, "a string or a number");
    }
}

#[derive(Debug, PartialEq, Serialize, Deserialize, JsonSchema, Event)]
#[event(name = "measured")]
struct Measured {
    at: Option<Timestamp>,
    unsigned: Option<u128>,
    signed: Option<i128>,
    small: Option<u64>,
    id: Option<Uuid>,
    address: Option<std::net::IpAddr>,
    #[serde(default)]
    distinct: BTreeSet<u128>,
}

async fn with_catalog() -> Store {
    let store = memory().await;
    store.register_catalog(&domain![Measured].catalog().unwrap(), CatalogOptions::new()).await.unwrap();
    store
}

#[tokio::test]
async fn integers_beyond_64_bits_are_validated_exactly() {
    let store = with_catalog().await;
    let distinct = BTreeSet::from([1 << 100, (1 << 100) + 1, (1 << 100) + 2, u128::MAX - 1, u128::MAX]);
    let measured = Measured {
        at: None,
        unsigned: None,
        signed: Some(i128::MIN),
        small: None,
        id: None,
        address: None,
        distinct,
    };
    store.append_events(measured).await.unwrap();
    let repeated = format!(r#"{{"distinct": [{0}, {1}, {0}]}}"#, 1_u128 << 100, (1_u128 << 100) + 1);
    assert_fails!(store.append(raw("measured", &repeated)).await, InvalidEvent, "must not repeat");
}

#[tokio::test]
async fn the_last_second_of_9999_loads_and_is_written_back_alike() {
    let store = with_catalog().await;
    for text in [
        "9999-12-31T23:59:59Z",
        "9999-12-31T00:00:00.5Z",
        "+010000-02-29T04:59:59Z",
        "-012345-03-01T00:00:00Z",
    ] {
        store.append(event("measured", json!({"at": text}))).await.unwrap();
        let at = Measured::from_record(&log(&store).await.pop().unwrap()).unwrap().at.unwrap();
        assert_eq!(at.to_string(), text);
        let stamped = store.append([NewEvent::new("a", json!(1)).with_occurred_at(at)]).await;
        assert_eq!(stamped.is_ok(), text.starts_with("9999"), "{text}");
    }
    assert_eq!("9999-12-31T23:59:59Z".parse::<Timestamp>().unwrap().unix_seconds(), 253_402_300_799);
}

#[test]
fn what_a_catalog_admits_decodes() {
    let time = r#""(0000|9999|[0-9]{4}|[+-][0-9]{4,6})-(01-01|12-31|02-29|0[1-9]-[0-3][0-9])[Tt](00|23):(00|59):(00|59|60)(\.[0-9]{1,12})?([Zz]|[+-](00|23):(00|59))""#;
    let edges = [u128::MAX / 10, i128::MAX as u128 / 10, u128::from(u64::MAX) / 10]
        .map(|edge| edge.to_string())
        .join("|");
    let number = format!("-?(({edges})[0-9]|0|[1-9][0-9]{{0,40}})(\\.0|e[0-9]{{1,2}})?");
    let patterns = [
        ("at", time.to_owned()),
        ("unsigned", number.clone()),
        ("signed", number.clone()),
        ("small", number),
        ("id", r#""[0-9a-fA-F]{8}(-[0-9a-fA-F]{4}){3}-[0-9a-fA-F]{11,12}""#.to_owned()),
        (
            "address",
            r#""((0|1|01|255|256)(\.(0|1|255)){3}|(::)?[0-9a-f]{1,4}(::?[0-9a-f]{1,4}){0,7})""#.to_owned(),
        ),
    ];
    let validator = schema::CatalogValidator::new(&domain![Measured].catalog().unwrap()).unwrap();
    let mut runner = proptest::test_runner::TestRunner::deterministic();
    for (field, pattern) in patterns {
        let values = proptest::string::string_regex(&pattern).unwrap();
        let mut admitted = 0;
        for _ in 0..1000 {
            let payload = format!(r#"{{"{field}": {}}}"#, values.new_tree(&mut runner).unwrap().current());
            if validator.validate_text("measured", 1, &payload).is_ok() {
                admitted += 1;
                let decoded = payload.parse::<Payload>().unwrap().decode::<Measured>();
                assert!(decoded.is_ok(), "{payload}: {decoded:?}");
            }
        }
        assert!(admitted > 20, "only {admitted} values of {field} were admitted");
    }
}
