//! Moving a tenant to another server.

use std::collections::BTreeSet;

use futures_util::future::join_all;
use rig::faults::receipts::Statement;

use super::{
    isolation::{Named, stored_name},
    *,
};

on_every_store![
    a_move_takes_everything_along_and_the_old_store_refuses_all,
    writes_during_moves_are_stored_once_or_refused,
    a_move_that_is_interrupted_anywhere_can_be_run_again_or_cancelled,
];
on_sql_stores![a_move_takes_the_users_tables_along, what_cannot_be_copied_stops_a_move_before_it_begins];

async fn server_of(tenants: &Tenants) -> String {
    let listed = tenants.list().await.unwrap();
    assert!(listed.len() == 1 && !listed[0].is_moving, "{listed:?}");
    listed[0].server.clone()
}

async fn count_stores(place: &Place) -> Option<usize> {
    let mut count = 0;
    for location in SERVERS.map(|server| location(place, server)) {
        count += match place.kind {
            Kind::Memory | Kind::Batch => host::count_tenant_stores(&location),
            Kind::Sqlite => {
                let names = std::fs::read_dir(location)
                    .unwrap()
                    .map(|file| file.unwrap().file_name().into_string().unwrap());
                names.filter(|name| name.contains('_') && name.ends_with(".db")).count()
            }
            // Other tests have tenants on the same server.
            Kind::Other(_) => return None,
            Kind::Postgres => {
                let client = factstr::__private::connect(&place.location).await.unwrap();
                let schemas =
                    client.query("SELECT FROM pg_namespace WHERE nspname LIKE 'tenant%'", &[]).await;
                return Some(schemas.unwrap().len());
            }
        };
    }
    Some(count)
}

/// The owners are left out, since a tenant may be visited at any time.
async fn checkpoints(store: &Store) -> Vec<factstr::SubscriberStatus> {
    let mut all = store.subscribers().await.unwrap();
    all.iter_mut().for_each(|subscriber| subscriber.owner = None);
    all
}

async fn a_move_takes_everything_along_and_the_old_store_refuses_all(place: &Place) {
    let tenants = open(place).await;
    let notes = Notes::default();
    let reactor = tenants
        .start_reactor(notes.clone(), ReactorOptions::new().on_failure(OnFailure::Park))
        .await
        .unwrap();
    let view = tenants.start_view::<Statement>(ViewOptions::new()).await.unwrap();
    let old = tenants.create("north").await.unwrap();
    let keyed = || CommandOptions::new().idempotency_key("once");
    old.execute_with(post("a", 13), keyed()).await.unwrap();
    let named = |account: &str| Named { account: account.into(), name: "Name".into() };
    old.append_events((named("a"), named("erased"))).await.unwrap();
    old.personal_data().erase("account", "erased").await.unwrap();
    old.register_catalog(&domain![Account, Named].catalog().unwrap(), CatalogOptions::new().strict(true))
        .await
        .unwrap();
    wait_until_asleep(&old, 2).await;
    let before = (log(&old).await, checkpoints(&old).await, old.indexes().await.unwrap());

    // The mover has no master key.
    let mover = builder(place).stores(rig::other::builder().scheme(host::InMemory)).open().await.unwrap();
    mover.move_to("north", "second").await.unwrap();
    assert_fails!(old.append_events(posted("a", 1)).await, Moved);
    assert_fails!(old.load::<Account>("a").await, Moved);
    assert_fails!(old.reset_subscriber("notes", ResetTo::Beginning).await, Moved);
    assert_eq!(server_of(&tenants).await, "second");
    assert!(count_stores(place).await.is_none_or(|count| count == 1));
    assert_fails!(tenants.create("north").await, AlreadyExists);
    let first_only =
        Tenants::builder().stores(settings()).server("first", location(place, "first")).open().await.unwrap();
    assert_fails!(first_only.get("north").await, Moved, "has not been given");
    assert_fails!(first_only.create("north").await, AlreadyExists);

    let new = tenants.get("north").await.unwrap();
    wait_until_asleep(&new, 2).await;
    assert_eq!((log(&new).await, checkpoints(&new).await, new.indexes().await.unwrap()), before);
    assert!(new.verify().await.unwrap().is_clean() && new.is_catalog_strict().await.unwrap());
    assert_eq!(
        (stored_name(&new).await.unwrap(), new.dead_letters("notes").await.unwrap().len()),
        ("Name".into(), 1)
    );
    assert_fails!(new.append_events(named("erased")).await, Erased);
    new.execute_with(post("a", 13), keyed()).await.unwrap();
    new.execute(post("a", 1)).await.unwrap();
    reactor.caught_up().await.unwrap();
    view.caught_up().await.unwrap();
    assert_eq!(
        (notes.of("north"), new.view::<Statement>().get("a").await.unwrap().unwrap().state.cents),
        (vec![13, 1], 14)
    );

    tenants.move_to("north", "first").await.unwrap();
    assert_eq!(cents(&first_only.get("north").await.unwrap()).await, 14);
    tenants.drop("north").await.unwrap();
    assert!(count_stores(place).await.is_none_or(|count| count == 0));
    assert_fails!(tenants.move_to("north", "second").await, NotFound);
}

async fn writes_during_moves_are_stored_once_or_refused(place: &Place) {
    let tenants = open(place).await;
    tenants.create("north").await.unwrap().append_events(vec![posted("old", 1); 700]).await.unwrap();
    let is_over = std::cell::Cell::new(false);
    let write = async |writer: usize| {
        let own = open(place).await;
        let mut outcomes = Vec::new();
        while !is_over.get() {
            let account = format!("{writer}.{}", outcomes.len());
            let result = async { own.get("north").await?.append_events(posted(&account, 1)).await }.await;
            outcomes.push((account, result.map(drop).map_err(|error| error.kind())));
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
        outcomes
    };
    // Two movers compete, and the one that is overtaken gives up.
    let keep_moving = async {
        for server in ["second", "first"] {
            let rival = open(place).await;
            _ = tokio::join!(tenants.move_to("north", server), rival.move_to("north", server));
            tenants.move_to("north", server).await.unwrap();
            assert_eq!(server_of(&tenants).await, server);
        }
        is_over.set(true);
    };
    let (outcomes, ()) = tokio::join!(join_all([0, 1].map(write)), keep_moving);
    let stored = log(&tenants.get("north").await.unwrap()).await.split_off(700);
    let accounts =
        BTreeSet::from_iter(stored.iter().map(|record| Posted::from_record(record).unwrap().account));
    assert!(accounts.len() == stored.len() && !stored.is_empty());
    for (account, outcome) in outcomes.concat() {
        match outcome {
            Ok(()) => assert!(accounts.contains(&account), "{account} is lost"),
            Err(ErrorKind::Moved | ErrorKind::Unavailable) => {
                assert!(!accounts.contains(&account), "{account} was refused")
            }
            Err(kind) => assert_eq!(kind, ErrorKind::OutcomeUnknown),
        }
    }
    assert!(count_stores(place).await.is_none_or(|count| count == 1));
}

/// Polls the work this often, unless it ends before. Returns whether it did.
async fn interrupt(work: impl Future, mut polls: usize) -> bool {
    let mut work = Box::pin(work);
    std::future::poll_fn(|context| match polls.checked_sub(1) {
        None => std::task::Poll::Ready(false),
        Some(left) => {
            polls = left;
            work.as_mut().poll(context).map(|_| true)
        }
    })
    .await
}

async fn a_move_that_is_interrupted_anywhere_can_be_run_again_or_cancelled(place: &Place) {
    let tenants = open(place).await;
    tenants.create("north").await.unwrap();
    // A step on PostgreSQL takes far longer, so fewer of the places are tried there.
    let stride = if place.kind == Kind::Postgres { 13 } else { 2 };
    for round in 1.. {
        let target = SERVERS[usize::from(server_of(&tenants).await == SERVERS[0])];
        let has_ended = interrupt(tenants.move_to("north", target), round * stride).await;
        // What the interrupted move has begun may still be committed, and conflict with the first attempt here.
        eventually("the move was finished or cancelled", async || match round % 2 {
            0 => tenants.move_to("north", target).await.is_ok(),
            _ => tenants.cancel_move("north").await.is_ok(),
        })
        .await;
        let result = async { tenants.get("north").await?.append_events(posted("a", 1)).await }.await;
        assert_eq!(result.unwrap().last_sequence_number, round as u64);
        if has_ended {
            assert!(round > 2, "it was hardly interrupted");
            break;
        }
    }
    assert!(count_stores(place).await.is_none_or(|count| count == 1));
}

const ON_BOTH: &[&str] = &[
    "CREATE TABLE \"odd \"\"name\"\"\" (id BIGINT PRIMARY KEY, note TEXT NOT NULL DEFAULT 'none', share DOUBLE PRECISION, \
     twice BIGINT GENERATED ALWAYS AS (id * 2) STORED, CHECK (id > 0))",
    "CREATE TABLE date (parent BIGINT REFERENCES \"odd \"\"name\"\"\" (id), tag TEXT)",
    "CREATE UNIQUE INDEX tags ON date (lower(tag)) WHERE parent > 0",
    "CREATE VIEW joined AS SELECT note, share, twice, tag FROM date JOIN \"odd \"\"name\"\"\" ON id = parent",
    "INSERT INTO \"odd \"\"name\"\"\" (id, note, share) VALUES (1, 'a,\"b\" (c) \\ é', 0.30000000000000004), (2, '', NULL)",
    "INSERT INTO date VALUES (1, 'one'), (2, NULL)",
];
const ON_SQLITE: &[&str] = &[
    "CREATE TABLE counted (id INTEGER PRIMARY KEY AUTOINCREMENT, bytes BLOB)",
    "INSERT INTO counted (bytes) VALUES (x'00ff'), (NULL)",
    "DELETE FROM counted WHERE id = 2",
];
const ON_POSTGRES: &[&str] = &[
    "CREATE TYPE mood AS ENUM ('sad', 'glad')",
    "CREATE TABLE counted (id BIGINT GENERATED ALWAYS AS IDENTITY, other SERIAL UNIQUE, bytes BYTEA, moods mood[] DEFAULT '{glad}')",
    "INSERT INTO counted (bytes) VALUES ('\\x00ff'), (NULL)",
    "DELETE FROM counted WHERE id = 2",
];

async fn a_move_takes_the_users_tables_along(place: &Place) {
    let tenants = open(place).await;
    let model = tenants.start_read_model(Balances, ReadModelOptions::new()).await.unwrap();
    let old = tenants.create("north").await.unwrap();
    run_sql(&old, ON_BOTH).await;
    run_sql(&old, if place.kind == Kind::Sqlite { ON_SQLITE } else { ON_POSTGRES }).await;
    old.execute(post("a", 5)).await.unwrap();
    wait_until_asleep(&old, 1).await;
    let rows = async |store: &Store| {
        store
            .query_sql::<(String, Option<f64>, i64, Option<String>)>(
                "SELECT * FROM joined ORDER BY twice",
                (),
            )
            .await
            .unwrap()
    };
    let before = rows(&old).await;

    tenants.move_to("north", "second").await.unwrap();
    let new = tenants.get("north").await.unwrap();
    assert!(rows(&new).await == before && before.len() == 2);
    for refused in ["INSERT INTO date VALUES (3, 'no parent')", "INSERT INTO date VALUES (1, 'ONE')"] {
        assert_fails!(
            new.sql_transaction(move |sql| async move { Ok(sql.execute(refused, ()).await?) }).await,
            Sql
        );
    }
    run_sql(&new, &["INSERT INTO counted (bytes) VALUES (NULL)"]).await;
    let counted: Vec<(i64, Option<i64>)> =
        new.query_sql("SELECT id, length(bytes) FROM counted ORDER BY id", ()).await.unwrap();
    assert_eq!(counted, [(1, Some(2)), (3, None)]);
    new.execute(post("a", 1)).await.unwrap();
    model.caught_up().await.unwrap();
    assert_eq!(table(&new, "balances").await, [("a".to_owned(), 6, 2)]);
}

async fn what_cannot_be_copied_stops_a_move_before_it_begins(place: &Place) {
    let tenants = builder(place).server("memory", "memory:").open().await.unwrap();
    let store = tenants.create("north").await.unwrap();
    store.execute(post("a", 5)).await.unwrap();
    for server in ["memory", "first"] {
        tenants.move_to("north", server).await.unwrap();
    }
    let store = tenants.get("north").await.unwrap();
    run_sql(&store, &["CREATE TABLE notes (text TEXT)"]).await;
    assert_fails!(tenants.move_to("north", "memory").await, Incompatible, "notes", "another kind");
    match place.kind {
        Kind::Sqlite => run_sql(&store, &["CREATE VIRTUAL TABLE special USING fts5(text)"]).await,
        _ => run_sql(&store, &["CREATE FUNCTION special() RETURNS integer RETURN 1"]).await,
    }
    assert_fails!(tenants.move_to("north", "second").await, Incompatible, "special");
    store.execute(post("a", 1)).await.unwrap();
    assert_eq!((server_of(&tenants).await, cents(&store).await), ("first".into(), 6));
}

#[tokio::test]
async fn a_move_copies_every_space_of_entries_that_the_code_has() {
    let root = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("factstr/src");
    let copying = std::fs::read_to_string(root.join("store/tenant/copying.rs")).unwrap();
    let not_copied =
        ["backfill", "path_backfill", "writer", "fence", "conformance", "tenants", "tenant_runs"];
    let mut count = 0;
    for file in crate::layers::sources(&root) {
        for rest in std::fs::read_to_string(file).unwrap().split("Space(\"").skip(1) {
            let space = rest.split('"').next().unwrap();
            assert!(not_copied.contains(&space) || copying.contains(&format!("\"{space}\"")), "{space}");
            count += 1;
        }
    }
    assert!(count > not_copied.len());
}
