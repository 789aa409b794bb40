use std::process::Command;

use factstr::schema::{Catalog, ComponentKind};

use crate::{
    evolution::{PaidV1, Wallet},
    stores::*,
};

on_every_store![
    a_registered_catalog_binds_raw_appends_from_any_process,
    a_breaking_catalog_is_refused_unless_forced,
    a_strict_store_refuses_unknown_types,
];

struct Auditor;

#[reactor(name = "auditor")]
impl Auditor {
    #[on]
    fn posted(&self, _: &Posted) {}
}

#[test]
fn a_domain_yields_every_version_and_who_uses_it() {
    let catalog = domain![Wallet, Transfer, Auditor, Balances].catalog().unwrap();
    let events: Vec<_> = catalog.events().iter().map(|event| (event.name(), event.version())).collect();
    assert_eq!(events, [("Refunded", 1), ("paid", 1), ("paid", 2), ("payment-made", 4), ("posted", 1)]);
    let made = catalog.event("payment-done", 4).unwrap();
    assert_eq!(
        (made.description(), &made.schema()["required"]),
        (Some("Money reached a wallet."), &json!(["to", "cents"]))
    );

    let file: Value = serde_json::from_str(&catalog.to_json()).unwrap();
    assert_eq!(file["events"][3]["ids"], json!({"wallet": ["to"]}));
    let part = |name: &str| catalog.components().iter().find(|part| part.name() == name).unwrap();
    assert_eq!(
        (part("wallet").description(), part("Refund").description()),
        (Some("Somewhere to keep money."), Some("Gives it all back."))
    );
    assert_eq!((part("Refund").schema().is_some(), part("Transfer").schema().is_some()), (true, false));
    assert!(
        part("Transfer").decides_on().eq(["account"])
            && part("Transfer").emits().eq(["posted"])
            && part("auditor").reads().eq(["posted"])
    );
    assert_eq!(part("balances").kind(), ComponentKind::ReadModel);
    assert_eq!(
        domain![Balances, Auditor, Transfer, Wallet, Wallet].catalog().unwrap().to_json(),
        catalog.to_json()
    );
}

/// Runs the one-line test in a process of its own, since it reads the environment.
#[test]
fn the_committed_catalog_is_compared_accepted_and_guarded() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("catalog.json");
    let check = |domain: &str, mode: &str| {
        let output = Command::new(rig_program())
            .args(["catalog", domain])
            .arg(&file)
            .env("FACTSTR_CATALOG", mode)
            .output()
            .unwrap();
        if output.status.success() { "passes".to_owned() } else { String::from_utf8(output.stderr).unwrap() }
    };
    for (domain, mode, says) in [
        ("empty", "", "does not exist yet"),
        ("empty", "accept", "passes"),
        ("empty", "", "passes"),
        ("ledger", "", "FACTSTR_CATALOG=accept"),
        ("ledger", "accept", "passes"),
        ("empty", "", "posted"),
        ("empty", "accept", "FACTSTR_CATALOG=force"),
        ("ledger", "", "passes"),
        ("empty", "force", "passes"),
        ("empty", "", "passes"),
    ] {
        let said = check(domain, mode);
        assert!(said.contains(says), "{domain} {mode}: {said}");
    }
}

async fn a_registered_catalog_binds_raw_appends_from_any_process(place: &Place) {
    let (store, earlier) = (place.open().await, place.open().await);
    earlier.append(event("contact", json!({"email": "anything"}))).await.unwrap();
    let properties = json!({"email": {"format": "email"}, "site": {"format": "uri"}, "id": {"format": "uuid"}, "at": {"format": "date-time"}});
    let catalog = json!({"format": 1, "events": [{"name": "contact", "version": 1, "schema": {"properties": properties}}]});
    let catalog = Catalog::from_json(&catalog.to_string()).unwrap();
    store.register_catalog(&catalog, CatalogOptions::new()).await.unwrap();
    assert_eq!(earlier.catalog().await.unwrap(), Some(catalog));

    for field in ["email", "site", "id", "at"] {
        assert_fails!(
            earlier.append(event("contact", json!({field: "not one"}))).await,
            InvalidEvent,
            "\"contact\"",
            field,
            "format"
        );
    }
    let newer = NewEvent::new("contact", json!({})).with_schema_version(2);
    assert_fails!(earlier.import([vec![newer.clone()]]).await, InvalidEvent, "version 2");
    let fine = [event("contact", json!({"email": "a@example.com"})), event("unlisted", json!(1))].concat();
    let checked = earlier.validate_events(&[fine.clone(), vec![newer]].concat()).await.unwrap();
    assert_eq!(checked.iter().map(Result::is_ok).collect::<Vec<_>>(), [true, true, false]);
    earlier.append(fine).await.unwrap();
    let problems = store.verify().await.unwrap().problems;
    assert_eq!(
        problems.iter().map(|problem| (problem.sequence_number.unwrap(), problem.kind)).collect::<Vec<_>>(),
        [(1, ProblemKind::Schema)]
    );
}

async fn a_breaking_catalog_is_refused_unless_forced(place: &Place) {
    let (store, writer, old, new) = (
        place.open().await,
        place.open().await,
        domain![PaidV1].catalog().unwrap(),
        domain![Wallet].catalog().unwrap(),
    );
    let second_version =
        || [NewEvent::new("paid", json!({"wallet": "w", "user": "u", "cents": 1})).with_schema_version(2)];
    store.register_catalog(&old, CatalogOptions::new()).await.unwrap();
    assert_fails!(writer.append(second_version()).await, InvalidEvent);
    assert!(store.register_catalog(&new, CatalogOptions::new()).await.unwrap().is_safe());
    writer.append(second_version()).await.unwrap();

    assert_fails!(store.register_catalog(&old, CatalogOptions::new()).await, BreakingChange, "payment-made");
    assert_eq!(store.catalog().await.unwrap(), Some(new));
    assert!(!store.register_catalog(&old, CatalogOptions::new().force(true)).await.unwrap().is_safe());
    assert_fails!(writer.append(second_version()).await, InvalidEvent);
}

async fn a_strict_store_refuses_unknown_types(place: &Place) {
    let (store, catalog) = (place.open().await, domain![Account].catalog().unwrap());
    for options in [CatalogOptions::new().strict(true), CatalogOptions::new()] {
        store.register_catalog(&catalog, options).await.unwrap();
        assert_fails!(
            place.open().await.append(event("unlisted", json!(1))).await,
            InvalidEvent,
            "\"unlisted\""
        );
        store.execute(post("a", 1)).await.unwrap();
    }
    store.register_catalog(&catalog, CatalogOptions::new().strict(false)).await.unwrap();
    assert!(
        !store.is_catalog_strict().await.unwrap() && store.append(event("unlisted", json!(1))).await.is_ok()
    );
}
