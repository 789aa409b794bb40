//! A domain that uses much of serde, and its payloads as a store holds them.

use std::collections::{BTreeMap, BTreeSet};
use std::net::Ipv6Addr;
use std::num::NonZeroI32;

use factstr::{EventQuery, Uuid, prelude::*, schema::Catalog};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::samples::Written;

mod billing {
    use factstr::schemars;

    /// Where the invoice goes.
    #[derive(serde::Serialize, serde::Deserialize, schemars::JsonSchema)]
    #[serde(deny_unknown_fields)]
    pub struct Address {
        #[schemars(email)]
        pub email: String,
    }
}

mod shipping {
    use factstr::schemars;

    /// Where the parcel goes.
    #[derive(serde::Serialize, serde::Deserialize, schemars::JsonSchema)]
    pub struct Address {
        #[schemars(length(min = 2, max = 20))]
        pub street: String,
        #[schemars(regex(pattern = r"^\d{5}$"))]
        pub zip: String,
    }
}

#[derive(Serialize, Deserialize, JsonSchema, PartialEq, Eq, PartialOrd, Ord)]
#[serde(rename_all = "kebab-case")]
enum Priority {
    Low,
    VeryHigh,
}

/// Externally tagged.
#[derive(Serialize, Deserialize, JsonSchema)]
enum Discount {
    None,
    /// A documented unit variant.
    Staff,
    Percent(#[schemars(range(max = 100))] u8),
    Between(i16, i16),
    Voucher {
        code: String,
    },
}

/// Internally tagged.
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(tag = "type", rename_all = "snake_case")]
enum Delivery {
    Pickup,
    Parcel(shipping::Address),
    Locker { number: u32, note: Option<String> },
}

/// Adjacently tagged, and recursive.
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(tag = "op", content = "of")]
enum Rule {
    Always,
    Not(Box<Rule>),
    All(Vec<Rule>),
    AtLeast { total: f64 },
}

/// Untagged, and recursive.
#[derive(Serialize, Deserialize, JsonSchema)]
#[serde(untagged)]
enum Label {
    Number(i32),
    Text(String),
    Many(Vec<Label>),
    Translated { language: String, text: String },
}

#[derive(Serialize, Deserialize, JsonSchema)]
struct Audit {
    at: Timestamp,
    host: Option<Ipv6Addr>,
}

/// An order was placed. Comments may hold */ and """ and \N and a final \
///
/// @ts-expect-error <b>|
#[derive(Serialize, Deserialize, JsonSchema, Event)]
#[event(version = 2, upgrades = OrderPlacedV1)]
#[serde(rename_all = "camelCase")]
struct OrderPlaced {
    #[id]
    order_id: Uuid,
    /// Ends a comment: */ "quoted"
    #[serde(rename = "from")]
    origin: shipping::Address,
    invoice: Option<billing::Address>,
    priority: Priority,
    discounts: Vec<Discount>,
    deliveries: Vec<Delivery>,
    position: (f64, f32, String),
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    tags: BTreeSet<String>,
    #[serde(flatten)]
    audit: Audit,
}

/// The first form of [`OrderPlaced`].
#[derive(Serialize, Deserialize, JsonSchema, Event)]
#[event(name = "OrderPlaced")]
struct OrderPlacedV1 {
    #[id]
    order_id: Uuid,
    address: billing::Address,
}

#[derive(Serialize, Deserialize, JsonSchema, Event)]
#[event(name = "category.defined")]
struct CategoryDefined {
    label: Label,
    rule: Rule,
    children: Vec<CategoryDefined>,
    parent: Option<Box<CategoryDefined>>,
}

#[derive(Serialize, Deserialize, JsonSchema, Event)]
struct StockCounted {
    by_name: BTreeMap<String, u32>,
    by_shelf: BTreeMap<u16, Vec<bool>>,
    by_priority: BTreeMap<Priority, i8>,
    total: u64,
    change: i64,
    atoms: u128,
    step: NonZeroI32,
    grade: char,
    checksum: [u8; 2],
    anything: Value,
}

#[derive(Serialize, Deserialize, JsonSchema, Event)]
struct Rerouted {
    #[id]
    order_id: Uuid,
    #[serde(flatten)]
    delivery: Delivery,
}

#[derive(Serialize, Deserialize, JsonSchema, Event)]
struct Annotated {
    author: String,
    #[serde(flatten)]
    notes: BTreeMap<String, String>,
}

#[derive(Serialize, Deserialize, JsonSchema, Event)]
struct Closed {}

#[derive(Serialize, Deserialize, JsonSchema, Event)]
struct Pinged;

impl TryFrom<OrderPlacedV1> for OrderPlaced {
    type Error = &'static str;

    fn try_from(_: OrderPlacedV1) -> Result<Self, Self::Error> {
        Err("the first form has no origin")
    }
}

/// A payload that is an enum itself.
#[derive(Serialize, Deserialize, JsonSchema, Event)]
struct DeliveryChosen(Delivery);

/// Variants that are events.
#[derive(Event)]
#[serde(rename_all_fields = "camelCase")]
enum Review {
    Requested { due_at: Option<Timestamp> },
    Waived,
}

#[derive(Default, Clone)]
struct Order;

#[derive(JsonSchema)]
struct Reroute {
    order_id: Uuid,
}

#[aggregate(id = order_id)]
impl Order {
    #[apply]
    fn placed(&mut self, _: &OrderPlaced) {}

    #[apply]
    fn rerouted(&mut self, _: &Rerouted) {}

    #[command]
    fn reroute(&self, cmd: &Reroute) -> Rerouted {
        Rerouted { order_id: cmd.order_id, delivery: Delivery::Pickup }
    }
}

pub async fn build() -> Result<(Catalog, Vec<Written>), BoxError> {
    let order_id = Uuid::from_u128(0x0193_d9a4_7b1c_7def_8a55_1234_5678_9abc);
    let street = || shipping::Address { street: "Grüner Weg 1".into(), zip: "10115".into() };
    let mailbox = || billing::Address { email: "ada@example.com".into() };
    let locker = || Delivery::Locker { number: 7, note: Some("top row".into()) };
    let leaf = |label| CategoryDefined { label, rule: Rule::Always, children: Vec::new(), parent: None };
    let step = NonZeroI32::try_from(-2)?;
    let counted = |total, change, atoms| StockCounted {
        by_name: [("bolt".into(), u32::MAX)].into(),
        by_shelf: [(12, vec![true])].into(),
        by_priority: [(Priority::Low, -3), (Priority::VeryHigh, 3)].into(),
        total,
        change,
        atoms,
        step,
        grade: '🦀',
        checksum: [0, 255],
        anything: json!({"free": [1, "form"]}),
    };
    let placed = OrderPlaced {
        order_id,
        origin: street(),
        invoice: Some(mailbox()),
        priority: Priority::VeryHigh,
        discounts: vec![
            Discount::None,
            Discount::Staff,
            Discount::Percent(15),
            Discount::Between(-5, 5),
            Discount::Voucher { code: "SPRING".into() },
        ],
        deliveries: vec![Delivery::Pickup, Delivery::Parcel(street()), locker()],
        position: (52.5, 13.0, "roof".into()),
        tags: ["gift".into(), "x".into()].into(),
        audit: Audit { at: "2024-02-29T12:30:00.123456789Z".parse()?, host: Some(Ipv6Addr::LOCALHOST) },
    };
    let tree = CategoryDefined {
        label: Label::Many(vec![
            Label::Number(1),
            Label::Translated { language: "de".into(), text: "Obst".into() },
        ]),
        rule: Rule::All(vec![Rule::Not(Box::new(Rule::AtLeast { total: 9.5 })), Rule::Always]),
        children: vec![leaf(Label::Text("apples".into()))],
        parent: Some(Box::new(leaf(Label::Number(0)))),
    };
    let rerouted = [Delivery::Pickup, Delivery::Parcel(street()), locker()]
        .map(|delivery| Rerouted { order_id, delivery });

    let annotated = Annotated { author: "Ada".into(), notes: [("a".into(), "b".into())].into() };

    let domain = factstr::domain![
        Order,
        CategoryDefined,
        StockCounted,
        Annotated,
        DeliveryChosen,
        Review,
        Closed,
        Pinged
    ];
    let catalog = domain.catalog()?;
    let folder = tempfile::tempdir()?;
    let store = Store::open(folder.path().join("store.db")).await?;
    store.register_catalog(&catalog, factstr::CatalogOptions::new().strict(true)).await?;
    store
        .append_events((OrderPlacedV1 { order_id, address: mailbox() }, placed, tree, rerouted, annotated))
        .await?;
    store.append_events([counted(1, -1, 1), counted(u64::MAX, i64::MIN, u128::MAX)]).await?;
    let reviews = [Review::Requested { due_at: Some(Timestamp::default()) }, Review::Waived];
    store.append_events((DeliveryChosen(locker()), reviews, Closed {}, Pinged)).await?;
    let records = store.query(&EventQuery::all()).await?.event_records;
    let written = |record: &EventRecord| {
        Written::new(&record.event_type, record.schema_version, record.payload.to_string())
    };
    Ok((catalog, records.iter().map(written).collect()))
}
