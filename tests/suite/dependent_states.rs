//! States whose id is optional, or comes from another state.

use std::sync::Mutex;

use futures_util::future::join_all;

use crate::{spy::Spy, stores::*};

on_every_store![
    an_optional_state_is_loaded_only_if_there_is_an_id,
    both_states_are_conditions,
    a_rejection_rests_on_the_current_states,
    racing_processes_always_pay_the_owner_of_the_moment,
    it_works_in_a_unit_of_work_and_with_a_key,
];

#[derive(Serialize, Deserialize, JsonSchema, Event)]
#[event(name = "sold")]
struct Sold {
    #[id]
    house: u32,
    owner: String,
}

fn sold(house: u32, owner: &str) -> Sold {
    Sold { house, owner: owner.into() }
}

#[derive(Default, Clone)]
struct House {
    owner: Option<String>,
}

struct Sell(u32, String);

/// Gives the house to an account that is named after the balance of its present owner.
struct Bequeath {
    house: u32,
}

#[aggregate(id = house)]
impl House {
    #[apply]
    fn sold(&mut self, event: &Sold) {
        self.owner = Some(event.owner.clone());
    }

    #[command(id = cmd.0)]
    fn sell(&self, cmd: &Sell) -> Sold {
        sold(cmd.0, &cmd.1)
    }

    #[command]
    fn bequeath(
        &self,
        cmd: &Bequeath,
        #[id(self.owner)] owner: Option<&Account>,
        #[id(format!("heir-{}", owner.map_or(0, |owner| owner.cents)))] heir: &Account,
        #[id("bank")] bank: &Account,
    ) -> Sold {
        sold(cmd.house, &format!("{} {}", heir.cents, bank.cents))
    }
}

type Interruption = Mutex<Option<(Store, Vec<NewEvent>)>>;

struct PayRent {
    house: u32,
    /// Another process appends these while the command is first decided.
    interruption: Interruption,
}

fn pay_rent(house: u32) -> PayRent {
    PayRent { house, interruption: Mutex::default() }
}

#[command]
async fn rent(
    cmd: &PayRent,
    #[id(cmd.house)] house: &House,
    #[id(house.owner)] owner: Option<&Account>,
) -> Result<Posted, &'static str> {
    let interruption = cmd.interruption.lock().unwrap().take();
    if let Some((other, events)) = interruption {
        other.append(events).await.unwrap();
    }
    let (name, owner) = house.owner.as_ref().zip(owner).ok_or("no owner")?;
    Ok(Posted { saw: owner.postings, ..posted(name, 10) })
}

struct Tip(Option<String>);

#[command]
fn tip(
    cmd: &Tip,
    #[id(cmd.0)] waiter: Option<&Account>,
    #[id(cmd.0.as_deref())] again: Option<&Account>,
    #[id("till")] _till: &Account,
) -> Posted {
    posted("till", waiter.zip(again).map_or(-1, |(waiter, again)| waiter.cents + again.cents))
}

async fn paid(store: &Store, command: impl Command<Error: std::fmt::Debug>) -> Posted {
    store.execute(command).await.unwrap().events().unwrap().remove(0)
}

async fn an_optional_state_is_loaded_only_if_there_is_an_id(place: &Place) {
    let (store, spy) = Spy::store(place).await;
    store.append_events(posted("a", 4)).await.unwrap();
    // The first load indexes the id, which reads the log.
    store.load::<Account>("nobody").await.unwrap();
    let read_before = spy.records_read();
    assert_eq!((paid(&store, Tip(None)).await.cents, spy.records_read()), (-1, read_before));
    assert_eq!(paid(&store, Tip(Some("a".into()))).await.cents, 8);
    assert_eq!(paid(&store, Tip(Some("nobody".into()))).await.cents, 0);
}

async fn both_states_are_conditions(place: &Place) {
    let store = place.open().await;
    let other = place.open().await;
    store.append_events(sold(1, "a")).await.unwrap();
    let interrupted = |events| PayRent { house: 1, interruption: Mutex::new(Some((other.clone(), events))) };
    assert_eq!(paid(&store, interrupted(sold(1, "b").into_new_events().unwrap())).await, posted("b", 10));
    let again = paid(&store, interrupted(posted("b", 1).into_new_events().unwrap())).await;
    assert_eq!(again, Posted { saw: 2, ..posted("b", 10) });

    store.append_events((posted("heir-21", 7), posted("bank", 8))).await.unwrap();
    store.execute(Bequeath { house: 1 }).await.unwrap();
    assert_eq!(other.load::<House>(1).await.unwrap().owner.as_deref(), Some("7 8"));
}

async fn a_rejection_rests_on_the_current_states(place: &Place) {
    let store = place.open().await;
    assert!(matches!(store.execute(pay_rent(1)).await, Err(CommandError::Rejected("no owner"))));
    place.open().await.append_events((sold(1, "a"), posted("a", 1))).await.unwrap();
    assert_eq!(paid(&store, pay_rent(1)).await, Posted { saw: 1, ..posted("a", 10) });
}

async fn racing_processes_always_pay_the_owner_of_the_moment(place: &Place) {
    let stores = [place.open().await, place.open_with(Store::builder().cache_capacity(0)).await];
    stores[0].append_events([sold(0, "a"), sold(1, "a")]).await.unwrap();
    let options = || CommandOptions::new().retry(RetryPolicy::attempts(1000));
    let work = async |task: usize| {
        let store = &stores[task % 2];
        for turn in 0..8 {
            let owner = ["a", "b", "c"][(task + turn) % 3];
            match task / 2 {
                0 => drop(store.execute_with(Sell(0, owner.into()), options()).await.unwrap()),
                1 => drop(store.execute_with(post(owner, 1), options()).await.unwrap()),
                _ => drop(store.execute_with(pay_rent(0), options()).await.unwrap()),
            }
        }
    };
    join_all((0..8).map(work)).await;

    let mut owner = String::new();
    let mut postings = std::collections::HashMap::<String, u64>::new();
    let log = log(&stores[0]).await;
    for record in &log {
        if let Ok(sale) = Sold::from_record(record) {
            owner = if sale.house == 0 { sale.owner } else { owner };
            continue;
        }
        let posting = Posted::from_record(record).unwrap();
        assert!(posting.cents == 1 || posting.account == owner, "{record:?}");
        let count = postings.entry(posting.account).or_default();
        assert_eq!(posting.saw, *count, "{record:?}");
        *count += 1;
    }
    assert_eq!(log.len(), 66);
}

async fn it_works_in_a_unit_of_work_and_with_a_key(place: &Place) {
    let store = place.open().await;
    let mut work = store.unit_of_work();
    work.execute(Sell(1, "a".into())).await.unwrap();
    work.execute(Sell(2, "b".into())).await.unwrap();
    work.execute(pay_rent(1)).await.unwrap();
    assert_eq!(work.commit().await.unwrap().events::<Posted>().unwrap(), [posted("a", 10)]);

    let options = || CommandOptions::new().idempotency_key("k");
    store.execute_with(pay_rent(1), options()).await.unwrap();
    store.execute(Sell(1, "c".into())).await.unwrap();
    assert!(store.execute_with(pay_rent(1), options()).await.unwrap().is_repeat());
    assert!(matches!(store.execute_with(pay_rent(2), options()).await, Err(CommandError::Invalid(_))));
    assert!(matches!(store.execute_with(pay_rent(3), options()).await, Err(CommandError::Invalid(_))));

    for is_repeat in [false, true] {
        let mut work = store.unit_of_work_with(CommandOptions::new().idempotency_key("unit"));
        for owner in ["x", "y"] {
            work.execute(Sell(1, owner.into())).await.unwrap();
            work.execute(pay_rent(1)).await.unwrap();
        }
        assert_eq!(work.commit().await.unwrap().is_repeat(), is_repeat);
    }
}

#[tokio::test]
async fn an_optional_first_state_without_an_id_has_version_0() {
    let store = memory().await;
    store.append_events(posted("till", 1)).await.unwrap();
    let expecting = |version| store.execute_with(Tip(None), CommandOptions::new().expected_version(version));
    assert!(matches!(expecting(1).await, Err(CommandError::WrongVersion(_))));
    expecting(0).await.unwrap();
}

/// It fails after its first command, and then goes in another order.
struct Landlord(Seen<()>);

#[reactor(name = "landlord")]
impl Landlord {
    #[on]
    async fn enrolled(
        &self,
        _: &crate::composite_ids::Enrolled,
        reaction: &Reaction,
    ) -> Result<(), &'static str> {
        self.0.push(());
        let is_first = self.0.count() == 1;
        for &house in if is_first { &[1][..] } else { &[2, 1] } {
            reaction.execute(pay_rent(house)).await.map_err(|_| "it failed")?;
        }
        if is_first { Err("once") } else { Ok(()) }
    }
}

#[tokio::test]
async fn a_reactor_tells_its_commands_apart_by_the_ids_from_other_states() {
    let store = memory().await;
    store.append_events((sold(1, "a"), sold(2, "b"), crate::composite_ids::enrolled(1, "x"))).await.unwrap();
    store.start_reactor(Landlord(Seen::default()), ReactorOptions::new()).await.unwrap();
    store.wait_for_subscriber("landlord", 3, PATIENCE).await.unwrap();
    let payments: Vec<_> =
        log(&store).await[3..].iter().map(|record| Posted::from_record(record).unwrap()).collect();
    assert_eq!(payments, [posted("a", 10), posted("b", 10)]);
}

struct Wander;

#[command]
fn wander(
    _: &Wander,
    #[id(fastrand::u32(..))] house: &House,
    #[id(house.owner)] _owner: Option<&Account>,
) -> Option<Posted> {
    None
}

#[tokio::test]
async fn an_id_expression_that_keeps_changing_is_an_error() {
    let Err(CommandError::Store(error)) = memory().await.execute(Wander).await else {
        panic!("it succeeded")
    };
    assert!(error.to_string().contains("another id each time"), "{error}");
}

#[test]
fn the_catalog_lists_both_states() {
    let catalog = domain![PayRent].catalog().unwrap();
    let command = catalog.components().iter().find(|component| component.name() == "PayRent").unwrap();
    assert!(command.decides_on().eq(["House", "account"]));
}
