//! A domain derived with serde and schemars, and payloads as serde really writes them.

use std::collections::{BTreeMap, BTreeSet};
use std::error::Error;
use std::net::Ipv6Addr;
use std::num::NonZeroI32;

use factstr_schema::{Catalog, Component, ComponentKind, EventSchema};
use schemars::{JsonSchema, schema_for};
use serde::Serialize;
use serde_json::{Value, json};
use uuid::Uuid;

use crate::samples::Written;

mod billing {
    /// Where the invoice goes.
    #[derive(serde::Serialize, schemars::JsonSchema)]
    #[serde(deny_unknown_fields)]
    pub struct Address {
        #[schemars(email)]
        pub email: String,
    }
}

mod shipping {
    /// Where the parcel goes.
    #[derive(serde::Serialize, schemars::JsonSchema)]
    pub struct Address {
        #[schemars(length(min = 2, max = 20))]
        pub street: String,
        #[schemars(regex(pattern = r"^\d{5}$"))]
        pub zip: String,
    }
}

#[derive(Serialize, JsonSchema, PartialEq, Eq, PartialOrd, Ord)]
#[serde(rename_all = "kebab-case")]
enum Priority {
    Low,
    VeryHigh,
}

/// Externally tagged.
#[derive(Serialize, JsonSchema)]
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
#[derive(Serialize, JsonSchema)]
#[serde(tag = "type", rename_all = "snake_case")]
enum Delivery {
    Pickup,
    Parcel(shipping::Address),
    Locker { number: u32, note: Option<String> },
}

/// Adjacently tagged, and recursive.
#[derive(Serialize, JsonSchema)]
#[serde(tag = "op", content = "of")]
enum Rule {
    Always,
    Not(Box<Rule>),
    All(Vec<Rule>),
    AtLeast { total: f64 },
}

/// Untagged, and recursive.
#[derive(Serialize, JsonSchema)]
#[serde(untagged)]
enum Label {
    Number(i32),
    Text(String),
    Many(Vec<Label>),
    Translated { language: String, text: String },
}

#[derive(Serialize, JsonSchema)]
struct Audit {
    #[schemars(extend("format" = "date-time"))]
    at: String,
    host: Option<Ipv6Addr>,
}

/// An order was placed. Comments may hold */ and """ and \N and a final \
///
/// @ts-expect-error <b>|
#[derive(Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct OrderPlaced {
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
#[derive(Serialize, JsonSchema)]
struct OrderPlacedV1 {
    order_id: Uuid,
    address: billing::Address,
}

#[derive(Serialize, JsonSchema)]
struct CategoryDefined {
    label: Label,
    rule: Rule,
    children: Vec<CategoryDefined>,
    parent: Option<Box<CategoryDefined>>,
}

#[derive(Serialize, JsonSchema)]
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

#[derive(Serialize, JsonSchema)]
struct Rerouted {
    order_id: Uuid,
    #[serde(flatten)]
    delivery: Delivery,
}

#[derive(Serialize, JsonSchema)]
struct Annotated {
    author: String,
    #[serde(flatten)]
    notes: BTreeMap<String, String>,
}

#[derive(Serialize, JsonSchema)]
struct Closed {}

#[derive(Serialize, JsonSchema)]
struct Pinged;

/// The catalog and the payloads, built up side by side.
#[derive(Default)]
struct Domain {
    events: Vec<EventSchema>,
    written: Vec<Written>,
}

impl Domain {
    fn add<T: Serialize + JsonSchema>(
        &mut self,
        name: &str,
        version: u32,
        values: &[T],
    ) -> serde_json::Result<()> {
        let event = EventSchema::new(name, version, schema_for!(T).to_value());
        self.events.push(event.with_type_name(std::any::type_name::<T>()));
        for value in values {
            self.written.push(Written::new(name, version, serde_json::to_string(value)?));
        }
        Ok(())
    }
}

pub fn build() -> Result<(Catalog, Vec<Written>), Box<dyn Error>> {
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
        audit: Audit { at: "2024-02-29T12:30:00.123456789Z".into(), host: Some(Ipv6Addr::LOCALHOST) },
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

    let mut domain = Domain::default();
    domain.add("OrderPlaced", 1, &[OrderPlacedV1 { order_id, address: mailbox() }])?;
    domain.add("OrderPlaced", 2, &[placed])?;
    domain.add("category.defined", 1, &[tree])?;
    domain.add("StockCounted", 1, &[counted(1, -1, 1), counted(u64::MAX, i64::MIN, u128::MAX)])?;
    domain.add("Rerouted", 1, &rerouted)?;
    domain.add(
        "Annotated",
        1,
        &[Annotated { author: "Ada".into(), notes: [("a".into(), "b".into())].into() }],
    )?;
    domain.add("DeliveryChosen", 1, &[locker()])?;
    domain.add("Closed", 1, &[Closed {}])?;
    domain.add("Pinged", 1, &[Pinged])?;

    let components = [
        Component::new(ComponentKind::Command, "PlaceOrder").decides_on("Order").emits("OrderPlaced"),
        Component::new(ComponentKind::Aggregate, "Order")
            .with_id("order_id")
            .reads("OrderPlaced")
            .reads("Rerouted"),
    ];
    Ok((Catalog::new(domain.events, components)?, domain.written))
}
