//! States that need only their last event.

use futures_util::future::join_all;

use crate::{spy::Spy, stores::*};

on_every_store![
    it_reads_one_event,
    racing_processes_give_out_each_number_once,
    it_passes_over_a_last_match_that_is_not_its_own
];

#[derive(Serialize, Deserialize, JsonSchema, Event)]
#[event(name = "invoiced")]
struct Invoiced {
    number: u64,
}

#[derive(Serialize, Deserialize, JsonSchema, Event)]
#[event(name = "restarted")]
struct Restarted;

/// It adds, which would show if an earlier event were left in it.
#[derive(Default, Clone)]
struct LastInvoice(u64);

#[projection(last_event_only)]
impl LastInvoice {
    #[apply]
    fn invoiced(&mut self, event: &Invoiced) {
        self.0 += event.number;
    }

    #[apply]
    fn restarted(&mut self, _: &Restarted) {}
}

struct Invoice;

#[command]
fn invoice(_: &Invoice, last: &LastInvoice) -> Invoiced {
    Invoiced { number: last.0 + 1 }
}

async fn it_reads_one_event(place: &Place) {
    let writer = place.open().await;
    let invoices = |numbers: std::ops::RangeInclusive<u64>| {
        numbers.map(|number| Invoiced { number }).collect::<Vec<_>>()
    };
    writer.append_events((Restarted, invoices(1..=2000), posted("a", 1))).await.unwrap();
    let (store, spy) = Spy::store(place).await;
    let last = store.load::<LastInvoice>(()).await.unwrap();
    assert_eq!(
        (last.0, last.version(), last.context_version(), spy.records_read()),
        (2000, 1, Some(2001), 1)
    );
    writer.append_events(invoices(2001..=2500)).await.unwrap();
    assert_eq!((store.load::<LastInvoice>(()).await.unwrap().0, spy.records_read()), (2500, 2));
    let earlier = store.load_as_of::<LastInvoice>((), AsOf::SequenceNumber(1001)).await.unwrap();
    assert_eq!((earlier.0, spy.records_read()), (1000, 3));
    assert_eq!(store.load_as_of::<LastInvoice>((), store.now()).await.unwrap().0, 2500);
    writer.append_events(Restarted).await.unwrap();
    assert_eq!(store.load::<LastInvoice>(()).await.unwrap().0, 0);
}

async fn racing_processes_give_out_each_number_once(place: &Place) {
    let stores = [place.open().await, place.open().await];
    let options = || CommandOptions::new().retry(RetryPolicy::attempts(1000));
    join_all((0..40).map(async |turn| stores[turn % 2].execute_with(Invoice, options()).await.unwrap()))
        .await;
    let numbers: Vec<_> =
        log(&stores[0]).await.iter().map(|record| Invoiced::from_record(record).unwrap().number).collect();
    assert_eq!(numbers, Vec::from_iter(1..=40));
}

#[derive(Serialize, Deserialize, JsonSchema, Event)]
#[event(name = "moved")]
struct MovedV1 {
    #[id(person)]
    name: String,
    town: String,
}

#[derive(Serialize, Deserialize, JsonSchema, Event)]
#[event(name = "moved", version = 2, upgrades = MovedV1)]
struct Moved {
    #[id]
    person: String,
    /// That of the town.
    name: String,
}

impl From<MovedV1> for Moved {
    fn from(old: MovedV1) -> Self {
        Self { person: old.name, name: old.town }
    }
}

#[derive(Default, Clone)]
struct Home(String);

#[projection(id = person, last_event_only)]
impl Home {
    #[apply]
    fn moved(&mut self, event: &Moved) {
        self.0.clone_from(&event.name);
    }
}

async fn it_passes_over_a_last_match_that_is_not_its_own(place: &Place) {
    let store = place.open().await;
    let moved = |person: &str, town: &str| Moved { person: person.into(), name: town.into() };
    let others: Vec<_> = (0..30).map(|_| moved("other", "x")).collect();
    store.append_events((moved("x", "first"), moved("x", "second"), others)).await.unwrap();
    let home = store.load::<Home>("x").await.unwrap();
    assert_eq!((home.0.as_str(), home.context_version()), ("second", Some(32)));
}

#[tokio::test]
async fn only_version_0_can_be_expected() {
    let store = memory().await;
    let expecting = |version| store.execute_with(Invoice, CommandOptions::new().expected_version(version));
    expecting(0).await.unwrap();
    assert!(matches!(expecting(0).await, Err(CommandError::WrongVersion(_))));
    assert!(
        matches!(expecting(1).await, Err(CommandError::Store(error)) if error.kind() == ErrorKind::Definition)
    );
    assert!(domain![LastInvoice].catalog().unwrap().to_json().contains(r#""last_event_only": true"#));
}
