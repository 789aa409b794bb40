use std::{fs, io, path::Path};

use factstr_schema::Catalog;

use crate::Domain;

const VARIABLE: &str = "FACTSTR_CATALOG";

/// Compares the domain's catalog with a file that you commit, and panics if they differ.
///
/// For a new file or a safe change, run the test again with `FACTSTR_CATALOG=accept` to write the file. A
/// breaking change is listed with its fixes, and only `FACTSTR_CATALOG=force` writes it.
///
/// ```no_run
/// # include!("../../doc_fixture.rs");
/// # fn main() {
/// factstr::testing::assert_catalog(&factstr::domain![Account], "catalog.json");
/// # }
/// ```
#[track_caller]
pub fn assert_catalog(domain: &Domain, file: impl AsRef<Path>) {
    if let Err(problem) = compare(domain, file.as_ref(), &std::env::var(VARIABLE).unwrap_or_default()) {
        panic!("{}: {problem}", file.as_ref().display());
    }
}

fn compare(domain: &Domain, file: &Path, mode: &str) -> Result<(), crate::BoxError> {
    let current = domain.catalog()?;
    let advice = match fs::read_to_string(file) {
        _ if mode == "force" => String::new(),
        Err(error) if error.kind() == io::ErrorKind::NotFound => "the file does not exist yet\n".to_owned(),
        text => {
            let committed = Catalog::from_json(&text?)?;
            if committed.to_json() == current.to_json() {
                return Ok(());
            }
            let report = factstr_schema::check(&committed, &current);
            if !report.is_safe() {
                let escape = format!("If no store holds such events, run the test with {VARIABLE}=force.");
                return Err(format!(
                    "this code might not read the events written under that catalog\n{report}\n{escape}"
                )
                .into());
            }
            format!(
                "the catalog has changed, safely\n{}",
                super::diff(&committed.to_json(), &current.to_json())
            )
        }
    };
    if !["accept", "force"].contains(&mode) {
        return Err(format!(
            "{advice}To accept this, run the test with {VARIABLE}=accept and commit the file."
        )
        .into());
    }
    file.parent().map_or(Ok(()), fs::create_dir_all)?;
    Ok(fs::write(file, current.to_json())?)
}
