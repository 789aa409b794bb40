//! One release writes version 1 of an event, and a later one reads it as version 3:
//! `cargo run --example evolution [LOCATION]`. The store is a temporary file unless a location is given.

use factstr::{CatalogOptions, domain, prelude::*};

mod first_release {
    use factstr::prelude::*;
    use serde::{Deserialize, Serialize};

    #[derive(Serialize, Deserialize, JsonSchema, Event)]
    #[event(name = "deposited")]
    pub struct Deposited {
        #[id(account_id)]
        pub account: String,
        pub euros: u32,
    }
}

mod third_release {
    use factstr::prelude::*;
    use serde::{Deserialize, Serialize};

    pub use super::first_release::Deposited as DepositedV1;

    /// Cents, and a new name for the id field.
    #[derive(Serialize, Deserialize, JsonSchema, Event)]
    #[event(name = "deposited", version = 2, upgrades = DepositedV1)]
    pub struct DepositedV2 {
        #[id]
        account_id: String,
        cents: u64,
    }

    impl From<DepositedV1> for DepositedV2 {
        fn from(old: DepositedV1) -> Self {
            Self { account_id: old.account, cents: u64::from(old.euros) * 100 }
        }
    }

    /// A currency, and a new name for the event.
    #[derive(Debug, Serialize, Deserialize, JsonSchema, Event)]
    #[event(name = "money-deposited", version = 3, upgrades = DepositedV2, downgrades)]
    pub struct Deposited {
        #[id]
        pub account_id: String,
        pub cents: u64,
        pub currency: String,
    }

    impl From<DepositedV2> for Deposited {
        fn from(old: DepositedV2) -> Self {
            Self { account_id: old.account_id, cents: old.cents, currency: "EUR".into() }
        }
    }

    impl TryFrom<Deposited> for DepositedV2 {
        type Error = &'static str;

        fn try_from(new: Deposited) -> Result<Self, Self::Error> {
            (new.currency == "EUR")
                .then_some(Self { account_id: new.account_id, cents: new.cents })
                .ok_or("version 2 only knows euros")
        }
    }

    #[derive(Default, Clone)]
    pub struct Balance {
        pub cents: u64,
    }

    #[projection(id = account_id)]
    impl Balance {
        #[apply]
        fn deposited(&mut self, event: &Deposited) {
            self.cents += event.cents;
        }
    }
}

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    use third_release::{Balance, BalanceEvent, Deposited};

    let folder = tempfile::tempdir()?;
    let location = std::env::args_os().nth(1).unwrap_or_else(|| folder.path().join("evolution.db").into());

    let store = Store::open(&location).await?;
    store.append_events(first_release::Deposited { account: "a-1".into(), euros: 5 }).await?;
    store.close().await;

    let store = Store::open(&location).await?;
    let old = domain![first_release::Deposited];
    let new = domain![Balance];
    println!(
        "the new code reads all that the old could write: {}",
        factstr::schema::check(&old.catalog()?, &new.catalog()?).is_safe()
    );
    println!("audit of the stored history: {}", store.audit(&new).await?);
    store.register_catalog(&new.catalog()?, CatalogOptions::new()).await?;

    store.append_events(Deposited { account_id: "a-1".into(), cents: 250, currency: "EUR".into() }).await?;
    for entry in store.history::<Balance>("a-1").await? {
        let (BalanceEvent::Deposited(event), record) = (&entry.event, &entry.record);
        println!(
            "stored as {} v{} {}\n  read as {event:?}",
            record.event_type, record.schema_version, record.payload
        );
        let older = Deposited::downgrade(record, 2)?;
        println!("  for an older consumer: {} v{} {}", older.event_type, older.schema_version, older.payload);
    }
    println!("balance: {} cents", store.load::<Balance>("a-1").await?.cents);
    store.close().await;
    Ok(())
}
