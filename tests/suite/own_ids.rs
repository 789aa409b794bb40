//! Folds and commands that take their state's id, and new ids from the store.

use std::sync::atomic::{AtomicU64, Ordering};

use crate::stores::*;

on_every_store![one_event_changes_each_of_its_two_ids_in_its_own_way];

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema, Event)]
#[event(name = "transferred")]
struct Transferred {
    #[id(wallet_id)]
    from: u8,
    #[id(wallet_id)]
    to: u8,
    cents: i64,
}

struct Pay {
    wallet_id: u8,
    to: u8,
}

#[derive(Default, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
struct Wallet {
    cents: i64,
}

#[aggregate(id = wallet_id, snapshot(every = 0))]
impl Wallet {
    #[apply]
    fn transferred(&mut self, event: &Transferred, #[id] id: &u8) {
        self.cents += event.cents * (i64::from(event.to == *id) - i64::from(event.from == *id));
    }

    #[command]
    fn pay(&self, cmd: &Pay, #[id] id: &u8) -> Transferred {
        Transferred { from: *id, to: cmd.to, cents: 5 }
    }
}

/// It also takes the time, so it is folded from whole records.
#[derive(Default, Clone)]
struct LastReceived(Option<Timestamp>);

#[projection(id = wallet_id)]
impl LastReceived {
    #[apply]
    fn transferred(&mut self, event: &Transferred, at: Timestamp, #[id] id: &u8) {
        if event.to == *id {
            self.0 = Some(at);
        }
    }
}

async fn one_event_changes_each_of_its_two_ids_in_its_own_way(place: &Place) {
    let store = place.open().await;
    store.execute(Pay { wallet_id: 1, to: 2 }).await.unwrap();
    store.save_snapshot::<Wallet>(2).await.unwrap();
    store.append_events(vec![Transferred { from: 1, to: 2, cents: 1 }; 3000]).await.unwrap();
    store.execute(Pay { wallet_id: 1, to: 1 }).await.unwrap();
    for store in [store, place.open().await] {
        let wallets = store.load_many::<Wallet>([1, 2]).await.unwrap();
        assert_eq!([wallets[0].cents, wallets[1].cents], [-3005, 3005]);
        let first = AsOf::SequenceNumber(1);
        assert!(store.load_as_of::<LastReceived>(1, first).await.unwrap().0.is_none());
        assert!(store.load_as_of::<LastReceived>(2, first).await.unwrap().0.is_some());
    }
}

#[test]
fn a_fold_by_hand_is_given_the_id() {
    let event = WalletEvent::from(Transferred { from: 1, to: 2, cents: 5 });
    let record = EventRecord::new(1, Uuid::nil(), time(0), "transferred", json!({}).into());
    let mut wallet = Wallet::default();
    wallet.fold_for(&2, &event, &record);
    assert_eq!(wallet.cents, 5);
    let panic = std::panic::catch_unwind(move || wallet.fold(&event, &record)).unwrap_err();
    assert!(panic.downcast_ref::<String>().unwrap().contains("`State::fold_for`"));
}

struct OpenAccount;

#[command]
fn open_account(_: &OpenAccount, ids: &IdGenerator) -> Posted {
    posted(&ids.new_id().to_string(), 1)
}

#[tokio::test]
async fn new_ids_come_from_the_stores_generator() {
    assert_eq!(memory().await.new_id().get_version_num(), 7);
    let counter = AtomicU64::new(1);
    let next = move || Uuid::from_u64_pair(0, counter.fetch_add(1, Ordering::Relaxed));
    let store = Store::builder().id_generator(next).open("memory:").await.unwrap();
    assert_eq!(store.new_id(), Uuid::from_u128(1));
    let executed = store.execute(OpenAccount).await.unwrap();
    assert_eq!(executed.events::<Posted>().unwrap()[0].account, Uuid::from_u128(2).to_string());
    assert_eq!(executed.records()[0].event_id, Uuid::from_u128(3));
}
