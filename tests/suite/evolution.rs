use crate::stores::*;

on_every_store![
    old_versions_and_names_are_upgraded_on_every_read_path,
    an_old_version_or_name_still_trips_a_condition,
    a_version_that_the_code_cannot_read_is_a_clear_error,
];
on_sql_stores![a_rebuild_sees_the_newest_version];

#[derive(Debug, Serialize, Deserialize, JsonSchema, Event)]
#[event(name = "paid")]
pub struct PaidV1 {
    #[id(wallet)]
    pub user: String,
    pub euros: i64,
}

/// Here `user` is who paid, and no longer the wallet.
#[derive(Debug, Serialize, Deserialize, JsonSchema, Event)]
#[event(name = "paid", version = 2, upgrades = PaidV1, downgrades)]
pub struct PaidV2 {
    #[id]
    wallet: String,
    user: String,
    cents: u64,
}

impl TryFrom<PaidV1> for PaidV2 {
    type Error = std::num::TryFromIntError;

    fn try_from(old: PaidV1) -> Result<Self, Self::Error> {
        Ok(Self { wallet: old.user.clone(), user: old.user, cents: (old.euros * 100).try_into()? })
    }
}

impl From<PaidV2> for PaidV1 {
    fn from(new: PaidV2) -> Self {
        Self { user: new.wallet, euros: new.cents as i64 / 100 }
    }
}

#[derive(Debug, Clone, PartialEq, Event)]
pub enum Payment {
    /// Money reached a wallet.
    #[event(name = "payment-made", alias = "payment-done", version = 4, upgrades = PaidV2, downgrades)]
    Made {
        #[id]
        #[serde(rename = "to")]
        wallet: String,
        cents: u64,
    },
    Refunded {
        #[id]
        wallet: String,
    },
}

impl From<PaidV2> for Payment {
    fn from(old: PaidV2) -> Self {
        Self::Made { wallet: old.wallet, cents: old.cents }
    }
}

impl TryFrom<Payment> for PaidV2 {
    type Error = &'static str;

    fn try_from(new: Payment) -> Result<Self, Self::Error> {
        let Payment::Made { wallet, cents: cents @ ..1000 } = new else { return Err("too much") };
        Ok(Self { wallet, user: String::new(), cents })
    }
}

fn cents(payment: &Payment) -> u64 {
    if let Payment::Made { cents, .. } = payment { *cents } else { 0 }
}

#[derive(Default, Clone)]
pub struct Wallet(Vec<u64>);

#[derive(JsonSchema)]
pub struct Refund {
    wallet: String,
}

/// Somewhere to keep money.
#[aggregate(name = "wallet", id = wallet)]
impl Wallet {
    #[apply]
    fn payment(&mut self, event: &Payment) {
        self.0.push(cents(event));
    }

    /// Gives it all back.
    #[command]
    fn refund(&self, cmd: &Refund) -> Payment {
        Payment::Refunded { wallet: cmd.wallet.clone() }
    }
}

struct Receipts(Seen<u64>);

#[reactor(name = "receipts")]
impl Receipts {
    #[on]
    fn payment(&self, event: &Payment) {
        self.0.push(cents(event));
    }
}

#[read_model(name = "takings")]
impl Receipts {
    #[reset]
    fn reset(&self) {}

    #[on]
    fn taking(&self, event: &Payment) {
        self.0.push(cents(event));
    }
}

/// The same wallet is paid 100, 200, 300 and 400 cents, in each form that the event has had.
fn every_form() -> [NewEvent; 4] {
    let form = |name: &str, version, payload| NewEvent::new(name, payload).with_schema_version(version);
    [
        form("paid", 1, json!({"user": "w", "euros": 1})),
        form("paid", 2, json!({"wallet": "w", "user": "u", "cents": 200})),
        form("payment-done", 4, json!({"to": "w", "cents": 300})),
        Payment::Made { wallet: "w".into(), cents: 400 }.into_new_event().unwrap(),
    ]
}

async fn old_versions_and_names_are_upgraded_on_every_read_path(place: &Place) {
    let (store, seen, all) = (place.open().await, Seen::default(), [100, 200, 300, 400]);
    let mut watch = store.watch::<Wallet>("w").await.unwrap();
    store.append(every_form()).await.unwrap();
    assert_eq!(store.load::<Wallet>("w").await.unwrap().0, all);
    assert_eq!(store.load_as_of::<Wallet>("w", AsOf::SequenceNumber(2)).await.unwrap().0, all[..2]);
    assert!(
        store
            .history::<Wallet>("w")
            .await
            .unwrap()
            .iter()
            .map(|Recorded { event: WalletEvent::Payment(event), .. }| cents(event))
            .eq(all)
    );
    watch.next().await;
    assert_eq!(watch.next().await.unwrap().unwrap().0, all);
    store
        .start_reactor(Receipts(seen.clone()), ReactorOptions::new())
        .await
        .unwrap()
        .caught_up()
        .await
        .unwrap();
    assert_eq!(seen.all(), all);
    assert_eq!(
        (
            store.load::<Wallet>("u").await.unwrap().version(),
            store.history::<Wallet>("u").await.unwrap().len()
        ),
        (0, 0)
    );
    store.execute(Refund { wallet: "u".into() }).await.unwrap();
}

async fn a_rebuild_sees_the_newest_version(place: &Place) {
    let (store, seen) = (place.open().await, Seen::default());
    store.append(every_form()).await.unwrap();
    store
        .start_read_model(Receipts(seen.clone()), ReadModelOptions::new())
        .await
        .unwrap()
        .caught_up()
        .await
        .unwrap();
    assert_eq!(seen.all(), [100, 200, 300, 400]);
}

async fn an_old_version_or_name_still_trips_a_condition(place: &Place) {
    let (store, old_process) = (place.open().await, place.open().await);
    for form in every_form() {
        let mut work = store.unit_of_work();
        work.execute(Refund { wallet: "w".into() }).await.unwrap();
        old_process.append([form]).await.unwrap();
        assert_fails!(work.commit().await, Conflict);
    }
}

async fn a_version_that_the_code_cannot_read_is_a_clear_error(place: &Place) {
    let store = place.open().await;
    let payment = |wallet: &str, version| {
        NewEvent::new("payment-made", json!({"to": wallet, "cents": 1})).with_schema_version(version)
    };
    store
        .append([
            payment("newer", 5),
            payment("skipped", 3),
            PaidV1 { user: "debt".into(), euros: -1 }.into_new_event().unwrap(),
        ])
        .await
        .unwrap();
    assert_fails!(
        store.load::<Wallet>("newer").await,
        Decode,
        "event 1",
        "version 5",
        "newer than version 4"
    );
    assert_fails!(store.load::<Wallet>("debt").await, Decode, "event 3", "upgrading from version 1 failed");
    assert_fails!(store.load::<Wallet>("skipped").await, Decode, "event 2", "skips");

    store
        .append(
            [
                every_form().to_vec(),
                event("stranger", json!(1)).to_vec(),
                event("stranger", json!(2)).to_vec(),
            ]
            .concat(),
        )
        .await
        .unwrap();
    let audit = store.audit(&domain![Wallet]).await.unwrap();
    let problems: Vec<_> =
        audit.problems.iter().map(|problem| (problem.sequence_number.unwrap(), problem.kind)).collect();
    assert_eq!(
        (audit.event_count, problems),
        (
            9,
            vec![
                (1, ProblemKind::Decode),
                (2, ProblemKind::Decode),
                (3, ProblemKind::Decode),
                (8, ProblemKind::UnknownType)
            ]
        )
    );
}

#[tokio::test]
async fn a_downgrade_serves_an_older_consumer() {
    let store = memory().await;
    store.append_events([400, 4000].map(|cents| Payment::Made { wallet: "w".into(), cents })).await.unwrap();
    let records = log(&store).await;
    let old = Payment::downgrade(&records[0], 1).unwrap();
    assert_eq!(
        (&*old.event_type, old.schema_version, old.payload.as_str(), old.event_id),
        ("paid", 1, r#"{"user":"w","euros":4}"#, records[0].event_id)
    );
    assert_fails!(Payment::downgrade(&records[1], 1), Decode, "too much");
    assert_fails!(Payment::downgrade(&records[0], 0), Decode, "downgrades");
}

#[tokio::test]
async fn an_id_that_changes_between_number_and_string_fails_at_first_use() {
    #[derive(Serialize, Deserialize, JsonSchema, Event)]
    #[event(name = "paid", version = 2, upgrades = PaidV1)]
    struct Numbered {
        #[id]
        wallet: Option<u32>,
    }
    impl From<PaidV1> for Numbered {
        fn from(old: PaidV1) -> Self {
            Self { wallet: old.user.parse().ok() }
        }
    }
    assert_fails!(
        memory().await.append_events(Numbered { wallet: None }).await,
        Definition,
        "`wallet`",
        "a number in the other"
    );
}
