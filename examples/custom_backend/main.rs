//! A backend of one's own, put through the conformance kit: `cargo run --example custom_backend`.

mod backend;

use std::sync::Arc;

#[tokio::main]
async fn main() {
    factstr::testing::conformance::run(async || Arc::new(backend::CopyOnWrite::default()) as _).await;
    println!("the backend keeps the contract");
}
