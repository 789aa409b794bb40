//! Personal data: what is stored, what an erasure ends, and what the keys' absence does.

mod derived;
mod erasing;
mod keys;
mod sealing;
mod subscribers;

use std::time::Duration;

use crate::stores::*;

/// Every personal value in these tests has this in it, so that one search finds any that has leaked.
const SECRET: &str = "Sécret";

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema, Event)]
#[event(name = "joined")]
struct Joined {
    #[id]
    member: String,
    #[personal(member)]
    #[schemars(length(min = 1))]
    #[serde(alias = "full_name")]
    name: Personal<String>,
    club: String,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema, Event)]
#[event(name = "introduced")]
struct Introduced {
    #[id(member)]
    host: String,
    #[id(member)]
    guest: Option<String>,
    #[personal(host)]
    host_says: Personal<String>,
    #[personal(guest)]
    guest_says: Option<Personal<String>>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema, Event)]
#[event(name = "paid")]
struct Paid {
    #[id]
    member: String,
    has_name: bool,
}

struct Join(&'static str);
struct Pay(&'static str);

/// It copies the values out of their `Personal`s, which is the hard case.
#[derive(Debug, Default, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
struct Member {
    name: Option<String>,
    heard: Vec<Option<String>>,
    club: String,
    payments: u32,
}

#[aggregate(name = "member", id = member, snapshot, view(by = club))]
impl Member {
    #[apply]
    fn joined(&mut self, event: &Joined) {
        self.name = event.name.get().cloned();
        self.club = event.club.clone();
    }

    #[apply]
    fn introduced(&mut self, event: &Introduced) {
        self.heard.push(event.host_says.get().cloned());
        self.heard.extend(event.guest_says.as_ref().map(|says| says.get().cloned()));
    }

    #[apply]
    fn paid(&mut self, _: &Paid) {
        self.payments += 1;
    }

    #[command(id = cmd.0)]
    fn join(&self, cmd: &Join) -> Joined {
        joined(cmd.0)
    }

    #[command(id = cmd.0)]
    fn pay(&self, cmd: &Pay) -> Paid {
        Paid { member: cmd.0.into(), has_name: self.name.is_some() }
    }
}

fn name_of(member: &str) -> String {
    format!("{SECRET} {member}")
}

fn joined(member: &str) -> Joined {
    Joined { member: member.into(), name: name_of(member).into(), club: "chess".into() }
}

fn raw_joined(member: &str) -> [NewEvent; 1] {
    event("joined", serde_json::to_value(joined(member)).unwrap())
}

fn introduced(host: &str, guest: &str) -> Introduced {
    Introduced {
        host: host.into(),
        guest: Some(guest.into()),
        host_says: name_of(host).into(),
        guest_says: Some(name_of(guest).into()),
    }
}

fn key(number: u8) -> MasterKey {
    MasterKey::from_bytes(&[number; 32])
}

fn with_keys(numbers: &[u8]) -> StoreBuilder {
    let builder = Store::builder().poll_interval(Duration::from_millis(20));
    numbers.iter().map(|&number| key(number)).fold(builder, StoreBuilder::master_key)
}

async fn open(place: &Place) -> Store {
    place.open_with(with_keys(&[1])).await
}

async fn register_catalog(store: &Store) {
    store
        .register_catalog(&domain![Member].catalog().unwrap(), CatalogOptions::new().strict(true))
        .await
        .unwrap();
}

async fn erase(store: &Store, member: &str) -> Erasure {
    store.personal_data().erase("member", member).await.unwrap()
}

async fn name_in(store: &Store, member: &str) -> Option<String> {
    store.load::<Member>(member).await.unwrap().name.clone()
}

async fn sealed_log(store: &Store) -> Vec<EventRecord> {
    store.query(&EventQuery::all().with_sealed(true)).await.unwrap().event_records
}

async fn entries(place: &Place, space: &str) -> Vec<(String, String)> {
    place.backend().await.entries(space, "\u{1}"..="~", 10_000).await.unwrap()
}

/// Searches what the store holds, and for SQLite also its files with their free pages and WAL.
async fn assert_nothing_in_clear(place: &Place) {
    let mut held = vec![format!("{:?}", sealed_log(&place.open().await).await).into_bytes()];
    for space in ["key", "snapshot", "view", "subscriber", "dead_letter"] {
        held.push(format!("{:?}", entries(place, space).await).into_bytes());
    }
    if place.kind == rig::place::Kind::Sqlite {
        // Closing a file would drop this process's locks on it, so another process reads them.
        let files = std::process::Command::new("cat")
            .args(["store.db", "store.db-wal"].map(|name| place.file(name)))
            .output();
        held.push(files.unwrap().stdout);
        assert!(held.last().unwrap().starts_with(b"SQLite format 3"));
    }
    for bytes in held {
        assert!(!bytes.windows(SECRET.len()).any(|window| window == SECRET.as_bytes()));
    }
}
