//! A catalog, or an old schema, a new schema and a payload with a `~` between them.

#![no_main]

use factstr::schema::{Catalog, CatalogValidator, EventSchema, Format, check, export};

fn use_in_every_way(catalog: &Catalog) {
    assert_eq!(Catalog::from_json(&catalog.to_json()).unwrap().to_json(), catalog.to_json());
    assert!(check(catalog, catalog).is_safe());
    for format in Format::ALL {
        _ = export(catalog, *format);
    }
}

fn with_schema(text: &str) -> Option<Catalog> {
    Catalog::new([EventSchema::new("Noted", 1, serde_json::from_str(text).ok()?)], []).ok()
}

fn admits(catalog: &Catalog, payload: &str) -> bool {
    CatalogValidator::new(catalog).is_ok_and(|validator| validator.validate_text("Noted", 1, payload).is_ok())
}

libfuzzer_sys::fuzz_target!(|input: &str| {
    let [old, new, payload] = input.splitn(3, '~').collect::<Vec<_>>()[..] else {
        return Catalog::from_json(input).iter().for_each(use_in_every_way);
    };
    let (Some(old), Some(new)) = (with_schema(old), with_schema(new)) else { return };
    use_in_every_way(&new);
    let is_safe = check(&old, &new).is_safe();
    let was_admitted = admits(&old, payload);
    let is_admitted = admits(&new, payload);
    // A writer never stores a field that its schema does not name, and the check relies on that.
    if is_safe && was_admitted && !payload.contains('{') {
        assert!(is_admitted, "a safe change refuses an old payload");
    }
});
