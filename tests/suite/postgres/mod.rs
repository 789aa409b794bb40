//! Deployment on PostgreSQL.

mod connections;
mod driver;
mod failover;
mod index_runs;
mod migration;
mod neighbours;
mod outcomes;
mod servers;
mod setup;
mod shared_commits;
mod tls;

use factstr::backend::postgres;

/// Runs statements as the URL's role.
async fn run(url: &str, statements: &str) {
    factstr::__private::connect(url).await.unwrap().batch_execute(statements).await.unwrap();
}

async fn number(url: &str, query: &str) -> i64 {
    factstr::__private::connect(url).await.unwrap().query_one(query, &[]).await.unwrap().get(0)
}

/// The URL with another user and password.
fn as_role(url: &str, credentials: &str) -> String {
    format!("postgres://{credentials}@{}", url.split_once('@').unwrap().1)
}
