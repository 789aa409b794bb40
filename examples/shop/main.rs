//! An HTTP service with commands, a SQL read model and a process manager:
//! `cargo run --example shop [LOCATION [ADDRESS]]`, by default `shop.db` and `127.0.0.1:3000`.
//!
//! Start it twice with one `postgres://` URL and two addresses, and either instance answers for both.
//!
//! ```sh
//! curl localhost:3000/products/tea/stock --json '{"quantity": 5}'
//! curl localhost:3000/orders -H 'Idempotency-Key: r-1' --json '{"order_id": "o-1", "sku": "tea", "quantity": 2}'
//! curl 'localhost:3000/orders/o-1?after=2'
//! ```

mod domain;
mod http;
mod order_list;

use factstr::prelude::*;

#[tokio::main]
async fn main() -> Result<(), BoxError> {
    let argument =
        |place: usize, default: &str| std::env::args().nth(place).unwrap_or_else(|| default.into());
    let listener = tokio::net::TcpListener::bind(argument(2, "127.0.0.1:3000")).await?;
    let store = Store::open(argument(1, "shop.db")).await?;
    store.start_read_model(order_list::OrderList, ReadModelOptions::new()).await?;
    store.start_reactor(domain::Fulfilment, ReactorOptions::new()).await?;

    println!("listening on {}", listener.local_addr()?);
    let interrupted = async { _ = tokio::signal::ctrl_c().await };
    axum::serve(listener, http::routes(store.clone())).with_graceful_shutdown(interrupted).await?;
    store.close().await;
    Ok(())
}
