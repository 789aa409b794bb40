//! The build script of the workspace's own package. It joins the `rust` blocks of each page into a module,
//! which the test suite compiles, so that the docs' examples need no hidden lines.

use std::{env, fs, io, path::Path};

fn code(page: &Path) -> io::Result<String> {
    println!("cargo::rerun-if-changed={}", page.display());
    let text = fs::read_to_string(page)?.replace("\r\n", "\n");
    Ok(text
        .split("\n```rust\n")
        .skip(1)
        .filter_map(|rest| rest.split_once("\n```\n"))
        .map(|(block, _)| format!("{block}\n"))
        .collect())
}

fn main() -> io::Result<()> {
    println!("cargo::rerun-if-changed=docs");
    let mut source = code(Path::new("README.md"))?;
    for entry in fs::read_dir("docs")? {
        let page = entry?.path();
        if page.extension().is_some_and(|extension| extension == "md") {
            let name = page.file_stem().unwrap_or_default().to_string_lossy().replace('-', "_");
            source += &format!("mod {name}_page {{\nuse super::*;\n{}}}\n", code(&page)?);
        }
    }
    fs::write(Path::new(&env::var_os("OUT_DIR").unwrap_or_default()).join("docs.rs"), source)
}
