//! Ids within the values of an event.

use factstr::schema::{self, Catalog};

use crate::{spy::Spy, stores::*};

on_every_store![
    a_state_finds_the_events_that_have_its_id_in_a_list,
    the_parts_of_an_id_must_be_in_the_same_item
];

#[derive(Serialize, Deserialize, JsonSchema, Ids)]
#[serde(rename_all = "camelCase")]
struct Line {
    #[id]
    #[serde(alias = "sku")]
    product_id: String,
    #[id]
    shelf: Option<Uuid>,
    count: u32,
}

#[derive(Serialize, Deserialize, JsonSchema, Ids)]
struct Parcel {
    #[ids(product_id)]
    lines: Vec<Line>,
}

#[derive(Serialize, Deserialize, JsonSchema, Event)]
#[event(name = "ordered")]
struct Ordered {
    #[ids(product_id, shelf)]
    lines: Vec<Line>,
}

#[derive(Event)]
#[serde(rename_all = "lowercase")]
enum Shipping {
    Returned {
        #[ids(product_id)]
        parcel: Option<Box<Parcel>>,
        #[id(product_id)]
        replacement: Option<String>,
    },
}

fn line(product: &str, shelf: u128, count: u32) -> Line {
    Line { product_id: product.into(), shelf: Some(Uuid::from_u128(shelf)), count }
}

#[derive(Default, Clone)]
struct Sales {
    sold: u32,
    returns: u32,
}

#[projection(id = product_id)]
impl Sales {
    #[apply]
    fn ordered(&mut self, event: &Ordered, #[id] id: &str) {
        self.sold +=
            event.lines.iter().filter(|line| line.product_id == id).map(|line| line.count).sum::<u32>();
    }

    #[apply]
    fn shipping(&mut self, _: &Shipping) {
        self.returns += 1;
    }
}

#[derive(Default, Clone)]
struct Stock;

#[projection(id = (product_id, shelf))]
impl Stock {
    #[apply]
    fn ordered(&mut self, _: &Ordered) {}
}

async fn a_state_finds_the_events_that_have_its_id_in_a_list(place: &Place) {
    let writer = place.open().await;
    writer
        .append_events(Ordered { lines: vec![line("a", 1, 2), line("b", 1, 3), line("a", 2, 4)] })
        .await
        .unwrap();
    writer.load::<Sales>("").await.unwrap();
    writer
        .append_events((0..100).map(|_| Ordered { lines: vec![line("b", 1, 1)] }).collect::<Vec<_>>())
        .await
        .unwrap();
    writer.append(event("ordered", json!({"lines": [{"sku": "a", "count": 10}]}))).await.unwrap();
    let parcel = Some(Box::new(Parcel { lines: vec![line("a", 1, 1)] }));
    let returns = [
        Shipping::Returned { parcel, replacement: None },
        Shipping::Returned { parcel: None, replacement: Some("a".into()) },
    ];
    writer.append_events(returns).await.unwrap();

    let (store, spy) = Spy::store(place).await;
    let sales = store.load::<Sales>("a").await.unwrap();
    assert_eq!((sales.sold, sales.returns, spy.records_read()), (16, 2, 4));
    writer.append_events(Ordered { lines: vec![line("a", 1, 1)] }).await.unwrap();
    let query = Sales::query_for("a").unwrap();
    assert_fails!(store.append_if(event("x", json!(1)), &query, sales.context_version()).await, Conflict);
    assert_eq!(store.verify().await.unwrap().problems, []);
}

async fn the_parts_of_an_id_must_be_in_the_same_item(place: &Place) {
    let (store, spy) = Spy::store(place).await;
    store.append_events(Ordered { lines: vec![line("a", 1, 1), line("b", 2, 1)] }).await.unwrap();
    store.load::<Stock>(("", Uuid::nil())).await.unwrap();
    let reads_before = spy.records_read();
    for (product, shelf, version) in [("a", 1, 1), ("a", 2, 0), ("b", 1, 0), ("b", 2, 1)] {
        assert_eq!(store.load::<Stock>((product, Uuid::from_u128(shelf))).await.unwrap().version(), version);
    }
    assert_eq!(spy.records_read() - reads_before, 2);
}

#[tokio::test]
async fn the_catalog_and_the_exports_have_them() {
    let catalog = domain![Sales].catalog().unwrap();
    let ordered = catalog.event("ordered", 1).unwrap();
    let paths: Vec<_> = ordered.id_paths().map(|(kind, path)| format!("{kind} {}", path.join("/"))).collect();
    assert_eq!(paths, ["product_id lines/productId", "product_id lines/sku", "shelf lines/shelf"]);
    let export = |format: &str| format!("{:?}", schema::export(&catalog, format.parse().unwrap()).unwrap());
    assert!(export("markdown").contains("parcel.lines.productId"), "{}", export("markdown"));
    assert!(export("asyncapi").contains("x-ids"));

    let mut file: Value = serde_json::from_str(&catalog.to_json()).unwrap();
    file["events"][0]["nested_ids"].as_object_mut().unwrap().remove("shelf");
    let report = schema::check(&catalog, &Catalog::from_json(&file.to_string()).unwrap());
    assert_eq!(report.findings().iter().map(|finding| finding.path()).collect::<Vec<_>>(), ["/lines/shelf"]);

    let store = memory().await;
    let upper_case = || {
        let shelf = Uuid::from_u128(0xabc).to_string().to_uppercase();
        event("ordered", json!({"lines": [{"productId": "a", "shelf": shelf, "count": 1}]}))
    };
    store.append(upper_case()).await.unwrap();
    let problems = store.audit(&domain![Sales]).await.unwrap().problems;
    assert!(matches!(&problems[..], [problem] if problem.message.contains("`lines.shelf`")), "{problems:?}");
    store.register_catalog(&catalog, CatalogOptions::new()).await.unwrap();
    assert_fails!(store.append(upper_case()).await, InvalidEvent, "/lines/shelf", "lower case");
}

/// It is written as a string, so the id that its derive describes is not in the payload.
#[derive(Deserialize, JsonSchema, Ids)]
#[schemars(with = "String")]
struct Label {
    #[id]
    product_id: String,
}

impl Serialize for Label {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&self.product_id)
    }
}

#[derive(Serialize, Deserialize, JsonSchema, Event)]
struct Labelled {
    #[ids(product_id)]
    label: Label,
}

#[tokio::test]
async fn a_value_that_is_not_written_as_an_object_is_refused() {
    let labelled = Labelled { label: Label { product_id: "a".into() } };
    assert_fails!(memory().await.append_events(labelled).await, Definition, "`label.product_id`");
}
