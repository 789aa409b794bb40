//! Storage of one's own, under each of the two contracts, put through the conformance kit:
//! `cargo run --example custom_backend`.

mod backend;
mod batch_storage;

use std::{collections::HashMap, sync::Arc};

use factstr::{backend::batch::BatchBackend, testing::conformance};

#[tokio::main]
async fn main() {
    conformance::run(async || Arc::new(backend::CopyOnWrite::default()) as _).await;
    println!("the backend keeps the contract");

    let mut databases = HashMap::<usize, batch_storage::Maps>::new();
    let open = async |number| Arc::new(BatchBackend::new(databases.entry(number).or_default().clone())) as _;
    conformance::run_with_handles(open).await;
    println!("the batch storage keeps the contract");
}
