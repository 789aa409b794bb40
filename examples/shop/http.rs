//! The routes, and what each failure means in HTTP.

use std::fmt::Display;

use axum::{
    Json, Router,
    extract::{Path, Query, State},
    http::{HeaderMap, StatusCode},
    response::{IntoResponse, Response},
    routing::{get, post},
};
use factstr::{Command, ErrorKind, prelude::*};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::{
    domain::{Place, Product, Restock},
    order_list::{self, OrderRow},
};

pub fn routes(store: Store) -> Router {
    Router::new()
        .route("/products/{sku}", get(product))
        .route("/products/{sku}/stock", post(restock))
        .route("/orders", post(place))
        .route("/orders/{order_id}", get(order))
        .with_state(store)
}

type Answer<T = Value> = Result<Json<T>, Failure>;

#[derive(Deserialize)]
struct Delivery {
    quantity: u32,
}

#[derive(Deserialize)]
struct Freshness {
    /// The `sequence_number` that a write returned.
    #[serde(default)]
    after: u64,
}

async fn product(State(store): State<Store>, Path(sku): Path<String>) -> Answer {
    let product = store.load::<Product>(sku).await?;
    Ok(Json(json!({"in_stock": product.in_stock, "version": product.version()})))
}

async fn restock(
    State(store): State<Store>,
    Path(sku): Path<String>,
    headers: HeaderMap,
    Json(delivery): Json<Delivery>,
) -> Answer {
    execute(&store, &headers, format!("stock of {sku}"), Restock { sku, quantity: delivery.quantity }).await
}

async fn place(State(store): State<Store>, headers: HeaderMap, Json(command): Json<Place>) -> Answer {
    execute(&store, &headers, format!("order {}", command.order_id), command).await
}

async fn order(
    State(store): State<Store>,
    Path(order_id): Path<String>,
    Query(freshness): Query<Freshness>,
) -> Answer<OrderRow> {
    let found = order_list::find(&store, &order_id, freshness.after).await?;
    found.map(Json).ok_or_else(|| Failure(StatusCode::NOT_FOUND, "no such order".into()))
}

/// `Idempotency-Key` makes a request safe to repeat, and `If-Match` names the version that the client saw.
///
/// Keys belong to the whole store, and two clients may pick the same one. So a key only counts within its `scope`. With
/// signed-in users, that would name the user too.
async fn execute<C: Command<Error: Display>>(
    store: &Store,
    headers: &HeaderMap,
    scope: String,
    command: C,
) -> Answer {
    let unusable = |name: &str| Failure(StatusCode::BAD_REQUEST, format!("the {name} header is unusable"));
    let header =
        |name: &str| headers.get(name).map(|value| value.to_str().map_err(|_| unusable(name))).transpose();
    let mut options = CommandOptions::new();
    if let Some(key) = header("Idempotency-Key")? {
        options = options.idempotency_key(json!([scope, key]).to_string());
    }
    if let Some(version) = header("If-Match")? {
        options =
            options.expected_version(version.trim_matches('"').parse().map_err(|_| unusable("If-Match"))?);
    }
    let executed = store.execute_with(command, options).await?;
    Ok(Json(json!({"sequence_number": executed.last_sequence_number(), "repeated": executed.is_repeat()})))
}

struct Failure(StatusCode, String);

impl<E: Display> From<CommandError<E>> for Failure {
    fn from(error: CommandError<E>) -> Self {
        let status = match error {
            CommandError::Store(error) => return error.into(),
            CommandError::Rejected(_) => StatusCode::UNPROCESSABLE_ENTITY,
            CommandError::Conflict(_) | CommandError::WrongVersion(_) => StatusCode::CONFLICT,
            CommandError::Invalid(_) => StatusCode::BAD_REQUEST,
            _ => StatusCode::INTERNAL_SERVER_ERROR,
        };
        Self(status, error.to_string())
    }
}

impl From<factstr::Error> for Failure {
    fn from(error: factstr::Error) -> Self {
        let status = match error.kind() {
            ErrorKind::InvalidInput => return Self(StatusCode::BAD_REQUEST, error.to_string()),
            ErrorKind::Unavailable | ErrorKind::OutcomeUnknown | ErrorKind::Timeout => {
                StatusCode::SERVICE_UNAVAILABLE
            }
            _ => StatusCode::INTERNAL_SERVER_ERROR,
        };
        eprintln!("shop: {error}");
        Self(status, error.kind().code().into())
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        (self.0, Json(json!({"error": self.1}))).into_response()
    }
}
