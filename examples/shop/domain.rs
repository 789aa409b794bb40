//! Products with stock, and orders that are confirmed or declined against it.

use factstr::prelude::*;
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize, JsonSchema, Event)]
#[event(name = "stock-added")]
pub struct Restocked {
    #[id]
    pub sku: String,
    #[schemars(range(min = 1))]
    pub quantity: u32,
}

#[derive(Serialize, Deserialize, JsonSchema, Event)]
#[event(name = "order-placed")]
pub struct Placed {
    #[id]
    #[schemars(length(min = 1, max = 100), regex(pattern = "^[A-Za-z0-9._-]*$"))]
    pub order_id: String,
    #[schemars(length(min = 1, max = 100), regex(pattern = "^[A-Za-z0-9._-]*$"))]
    pub sku: String,
    #[schemars(range(min = 1))]
    pub quantity: u32,
}

/// It belongs to the order and to the product, whose stock it takes.
#[derive(Serialize, Deserialize, JsonSchema, Event)]
#[event(name = "order-confirmed")]
pub struct Confirmed {
    #[id]
    pub order_id: String,
    #[id]
    pub sku: String,
    pub quantity: u32,
}

#[derive(Serialize, Deserialize, JsonSchema, Event)]
#[event(name = "order-declined")]
pub struct Declined {
    #[id]
    pub order_id: String,
}

pub struct Restock {
    pub sku: String,
    pub quantity: u32,
}

#[derive(Deserialize)]
pub struct Place {
    pub order_id: String,
    pub sku: String,
    pub quantity: u32,
}

struct Settle {
    order_id: String,
    sku: String,
    quantity: u32,
}

#[derive(Debug, thiserror::Error)]
#[error("an order with this id exists")]
pub struct DuplicateOrder;

#[derive(Default, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Product {
    pub in_stock: u64,
}

#[aggregate(name = "product", id = sku, snapshot)]
impl Product {
    #[apply]
    fn restocked(&mut self, event: &Restocked) {
        self.in_stock += u64::from(event.quantity);
    }

    #[apply]
    fn confirmed(&mut self, event: &Confirmed) {
        self.in_stock -= u64::from(event.quantity);
    }

    #[command]
    fn restock(&self, cmd: &Restock) -> Restocked {
        Restocked { sku: cmd.sku.clone(), quantity: cmd.quantity }
    }
}

#[derive(Default, Clone, PartialEq)]
pub enum Order {
    #[default]
    Unknown,
    Placed,
    Settled,
}

#[aggregate(name = "order", id = order_id)]
impl Order {
    #[apply]
    fn placed(&mut self, _: &Placed) {
        *self = Self::Placed;
    }

    #[apply]
    fn confirmed(&mut self, _: &Confirmed) {
        *self = Self::Settled;
    }

    #[apply]
    fn declined(&mut self, _: &Declined) {
        *self = Self::Settled;
    }

    #[command]
    fn place(&self, cmd: &Place) -> Result<Placed, DuplicateOrder> {
        match self {
            Self::Unknown => {
                Ok(Placed { order_id: cmd.order_id.clone(), sku: cmd.sku.clone(), quantity: cmd.quantity })
            }
            _ => Err(DuplicateOrder),
        }
    }

    #[command]
    fn settle(&self, cmd: &Settle, #[id(cmd.sku)] product: &Product) -> Option<OrderEvent> {
        let order_id = cmd.order_id.clone();
        (*self == Self::Placed).then(|| match product.in_stock >= cmd.quantity.into() {
            true => Confirmed { order_id, sku: cmd.sku.clone(), quantity: cmd.quantity }.into(),
            false => Declined { order_id }.into(),
        })
    }
}

/// The process manager: it settles each order that is placed.
pub struct Fulfilment;

#[reactor(name = "fulfilment")]
impl Fulfilment {
    #[on]
    async fn placed(&self, event: &Placed, reaction: &Reaction) -> Result<(), BoxError> {
        reaction
            .execute(Settle {
                order_id: event.order_id.clone(),
                sku: event.sku.clone(),
                quantity: event.quantity,
            })
            .await?;
        Ok(())
    }
}
