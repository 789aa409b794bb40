//! Chooses the Python attribute for each field.

use crate::export::model::Object;
use crate::export::names::{Names, plain};

/// Keywords, the members of `BaseModel`, and the built-ins that annotations use, which an attribute would
/// hide.
const RESERVED: &str = "and as assert async await break class continue def del elif else except finally for \
    from global if import in is lambda nonlocal not or pass raise return try while with yield construct copy \
    from_orm json parse_file parse_obj parse_raw schema schema_json update_forward_refs validate \
    model_computed_fields model_config model_construct model_copy model_dump model_dump_json model_extra \
    model_fields model_fields_set model_json_schema model_parametrized_name model_post_init model_rebuild \
    model_validate model_validate_json model_validate_strings model_validator mro register bool dict float \
    int list str tuple";

/// The attributes, in the order of the fields. They start in lower case, so they hide no type and no helper.
pub(super) fn names(object: &Object) -> Vec<String> {
    let wanted: Vec<String> = object.fields.iter().map(|field| usable(&field.name)).collect();
    // A field whose name needs no change keeps it, whatever the others turn into.
    let mut taken = Names::default();
    let kept: Vec<_> = (object.fields.iter().zip(&wanted))
        .map(|(field, wanted)| (field.name == *wanted).then(|| taken.claim(wanted)))
        .collect();
    kept.into_iter().zip(&wanted).map(|(kept, wanted)| kept.unwrap_or_else(|| taken.claim(wanted))).collect()
}

fn usable(field: &str) -> String {
    let is_word = field.starts_with(|c: char| c.is_ascii_lowercase())
        && field.chars().all(|c| c.is_ascii_alphanumeric() || c == '_');
    let mut name = if is_word { field.to_owned() } else { plain(field, "field") };
    name[..1].make_ascii_lowercase();
    if name.starts_with(|c: char| c.is_ascii_digit()) {
        name.insert_str(0, "field_");
    }
    if RESERVED.split_whitespace().any(|reserved| reserved == name) {
        name.push('_');
    }
    name
}
