//! Catalogs, their checks and their exports.

use factstr::{
    CatalogOptions, NewEvent, ProblemKind,
    prelude::*,
    schema::{
        Catalog, CatalogValidator, Component, ComponentKind, EventSchema, FindingKind, Format, Mismatch,
        Validator, check, export, write_files,
    },
};
use serde_json::json;

use crate::{
    domain::*,
    on_sqlite,
    subscribers::{Buyer, Shelf},
};

#[tokio::test]
async fn a_domain_gives_a_catalog_that_is_enforced() {
    on_sqlite(Store::builder(), |store| async move {
        let domain = factstr::domain![Book, Member, Borrow, Shelf, Buyer, Closed];
        store.append([NewEvent::new("stocked", json!({"isbn": "a"})).with_schema_version(2)]).await?;
        let audit = store.audit(&domain).await?;
        assert_eq!((audit.problem_count, audit.problems[0].kind), (1, ProblemKind::Decode));

        let catalog = domain.catalog()?;
        let stocked = catalog.event("stocked", 2).unwrap();
        assert_eq!(
            (stocked.upgrades_from(), stocked.type_name()),
            (Some(("book-bought", 1)), Some("Stocked"))
        );
        assert_eq!(stocked.description(), Some("Copies of a book have arrived."));
        assert!(stocked.ids().eq([("isbn", "isbn")]) && stocked.aliases().eq(["restocked"]));
        assert!(
            catalog
                .components()
                .iter()
                .any(|part| part.kind() == ComponentKind::Reactor && part.name() == "buyer")
        );

        let folder = tempfile::tempdir()?;
        std::fs::write(folder.path().join("catalog.json"), catalog.to_json())?;
        factstr::testing::assert_catalog(&domain, folder.path().join("catalog.json"));
        for name in ["json-schema", "typescript", "python", "asyncapi", "markdown"] {
            let files = export(&catalog, name.parse::<Format>()?)?;
            write_files(&files, folder.path())?;
            assert_eq!(std::fs::read_to_string(folder.path().join(files[0].path()))?, files[0].contents());
        }

        assert!(
            store
                .register_catalog(&catalog, CatalogOptions::new().strict(true).force(false))
                .await?
                .is_safe()
        );
        assert!(store.is_catalog_strict().await? && store.catalog().await? == Some(catalog));
        let verdicts =
            store.validate_events(&[Closed.into_new_event()?, NewEvent::new("other", json!(1))]).await?;
        assert!(verdicts[0].is_ok() && verdicts[1].is_err());
        assert_eq!(store.verify().await?.problems[0].kind.code(), "schema");
        Ok(())
    })
    .await
}

#[test]
fn a_catalog_is_written_by_hand() -> Result<(), BoxError> {
    let schema = |kind: &str| json!({"type": "object", "properties": {"size": {"type": kind}}});
    let catalog = |kind: &str| {
        let event = EventSchema::new("measured", 1, schema(kind))
            .with_alias("sized")
            .with_field_alias("size", "length");
        Catalog::new([event], [Component::new(ComponentKind::Command, "Measure").with_emits("measured")])
    };
    let narrow = Catalog::from_json(&catalog("integer")?.to_json())?;
    assert!(check(&narrow, &catalog("number")?).is_safe());
    let report = check(&catalog("number")?, &narrow);
    let finding = &report.findings()[0];
    assert_eq!((finding.kind(), finding.event(), finding.version()), (FindingKind::Breaking, "measured", 1));

    let violation = Validator::new(&schema("integer"))?.validate(&json!({"size": "big"})).unwrap_err();
    assert_eq!((violation.path(), violation.rule()), ("/size", "type"));
    let validator = CatalogValidator::new(&narrow)?;
    validator.validate("sized", 1, &json!({"length": 1}))?;
    assert!(matches!(validator.validate("sized", 2, &json!({})), Err(Mismatch::UnknownVersion { .. })));
    Ok(())
}
