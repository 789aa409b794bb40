//! The orders as a SQL table.

use factstr::prelude::*;
use serde::{Deserialize, Serialize};

use crate::domain::{Confirmed, Declined, Placed};

#[derive(Serialize, Deserialize)]
pub struct OrderRow {
    order_id: String,
    sku: String,
    quantity: u32,
    status: String,
}

pub struct OrderList;

#[read_model(name = "order-list", version = 1)]
impl OrderList {
    #[reset]
    async fn reset(&self, sql: &Sql) -> Result<(), BoxError> {
        sql.execute("DROP TABLE IF EXISTS shop_orders", ()).await?;
        sql.execute(
            "CREATE TABLE shop_orders (order_id TEXT PRIMARY KEY, sku TEXT, quantity BIGINT, status TEXT)",
            (),
        )
        .await?;
        Ok(())
    }

    #[on]
    async fn placed(&self, event: &Placed, sql: &Sql) -> Result<(), BoxError> {
        sql.execute(
            "INSERT INTO shop_orders VALUES ($1, $2, $3, 'placed')",
            (&event.order_id, &event.sku, event.quantity),
        )
        .await?;
        Ok(())
    }

    #[on]
    async fn confirmed(&self, event: &Confirmed, sql: &Sql) -> Result<(), BoxError> {
        set_status(sql, &event.order_id, "confirmed").await
    }

    #[on]
    async fn declined(&self, event: &Declined, sql: &Sql) -> Result<(), BoxError> {
        set_status(sql, &event.order_id, "declined").await
    }
}

async fn set_status(sql: &Sql, order_id: &str, status: &str) -> Result<(), BoxError> {
    sql.execute("UPDATE shop_orders SET status = $2 WHERE order_id = $1", (order_id, status)).await?;
    Ok(())
}

/// The order, once the table includes the commit at `sequence_number`.
pub async fn find(
    store: &Store,
    order_id: &str,
    sequence_number: u64,
) -> Result<Option<OrderRow>, factstr::Error> {
    store.wait_for_subscriber("order-list", sequence_number, std::time::Duration::from_secs(15)).await?;
    Ok(store.query_sql("SELECT * FROM shop_orders WHERE order_id = $1", (order_id,)).await?.pop())
}
