//! URLs, passwords, TLS and runtimes.

use futures_util::future::{join_all, try_join_all};
use rig::{
    other::{self, Database},
    place::with,
};

use crate::{database_of, stores::*};

on_all_three![
    a_server_that_stays_silent_is_given_up_on,
    a_missing_store_is_only_created_if_that_is_allowed_and_openers_may_race,
    a_bad_url_or_password_is_refused_and_the_password_is_not_shown,
    tls_checks_the_authority_and_the_hosts_name,
    a_store_works_after_the_runtime_that_opened_it_has_gone,
    reads_that_a_close_overtakes_say_that_the_store_is_closed,
];

async fn open(location: &str) -> Result<Store, Error> {
    other::builder().open(location).await
}

async fn a_missing_store_is_only_created_if_that_is_allowed_and_openers_may_race(place: &Place) {
    assert_fails!(other::builder().create(false).open(&place.location).await, NotFound, "there is no store");
    let open_and_append = |_| async { open(&place.location).await?.append(event("opened", json!(1))).await };
    try_join_all((0..6).map(open_and_append)).await.unwrap();
    assert_eq!(head(&other::builder().create(false).open(&place.location).await.unwrap()).await, 6);
}

async fn a_bad_url_or_password_is_refused_and_the_password_is_not_shown(place: &Place) {
    let password = place.location.split([':', '@']).nth(2).unwrap();
    for (url, kind) in [
        (place.location.replace(password, "hunter2"), ErrorKind::Storage),
        (place.location.replace(password, "hunter2/hunter2"), ErrorKind::InvalidInput),
        (place.location.replace(password, "hunter2?hunter2"), ErrorKind::InvalidInput),
        (place.location.replace(&format!("{password}@"), "hunter2%40"), ErrorKind::InvalidInput),
        (with(&place.location, "no_such_parameter=1"), ErrorKind::InvalidInput),
        (with(&place.location, "request_timeout=-1"), ErrorKind::InvalidInput),
        (database_of(place).store_on(&place.location, "a`b"), ErrorKind::InvalidInput),
    ] {
        let error = open(&url).await.unwrap_err();
        assert_eq!(error.kind(), kind, "{error}");
        assert!(!error.to_string().contains("hunter2") && !error.to_string().contains(password), "{error}");
    }
    open(&place.location.replace(password, &password.replace('-', "%2D"))).await.unwrap();
}

async fn tls_checks_the_authority_and_the_hosts_name(place: &Place) {
    let database = database_of(place);
    let url = |host: &str, authority_of: Database| {
        let location = place.location.replace("127.0.0.1", host);
        let authority = authority_of.shared_folder().join("ca.crt").display().to_string();
        match database {
            Database::MySql => with(&location, &format!("ssl-mode=VERIFY_IDENTITY&ssl-ca={authority}")),
            Database::MongoDb => with(
                &location,
                &format!(
                    "tls=true&tlsCAFile={authority}&directConnection=true&serverSelectionTimeoutMS=1000"
                ),
            ),
            Database::Neo4j => {
                with(&location.replace("neo4j://", "bolt+s://"), &format!("tls_ca={authority}"))
            }
        }
    };
    open(&url("localhost", database)).await.unwrap().execute(post("a", 1)).await.unwrap();
    let stranger = if database == Database::MySql { Database::Neo4j } else { Database::MySql };
    let refused = [url("127.0.0.1", database), url("localhost", stranger)];
    for result in futures_util::future::join_all(refused.iter().map(|url| open(url))).await {
        let error = result.unwrap_err();
        assert!(error.to_string().contains("certificate"), "{error}");
    }
}

async fn a_store_works_after_the_runtime_that_opened_it_has_gone(place: &Place) {
    let location = place.location.clone();
    let opening = async move {
        let store = open(&location).await.unwrap();
        store.execute(post("a", 1)).await.unwrap();
        store
    };
    let store = OneThread::new().run(opening).await;
    store.execute(post("b", 2)).await.unwrap();
    assert_eq!(log(&store).await.len(), 2);
    store.close().await;
    assert_fails!(store.head().await, Closed);
}

async fn a_server_that_stays_silent_is_given_up_on(place: &Place) {
    let proxy =
        rig::proxy::Proxy::start(&place.location, |request| rig::proxy::Action::Freeze(request.len())).await;
    let patience = if database_of(place) == other::Database::MongoDb { "" } else { "&connect_timeout=1" };
    assert_fails!(open(&with(&proxy.url, &format!("request_timeout=1{patience}"))).await, Unavailable);
}

async fn reads_that_a_close_overtakes_say_that_the_store_is_closed(place: &Place) {
    for _ in 0..10 {
        let store = open(&place.location).await.unwrap();
        store.append(event("opened", json!(1))).await.unwrap();
        let read_until_it_fails = |_| async {
            loop {
                if let Err(error) = store.query(&EventQuery::all()).await {
                    return error;
                }
            }
        };
        let close = async {
            head(&store).await;
            store.close().await;
        };
        let (errors, ()) = tokio::join!(join_all((0..8).map(read_until_it_fails)), close);
        for error in errors {
            assert_eq!(error.kind(), ErrorKind::Closed, "{error}");
        }
    }
}
