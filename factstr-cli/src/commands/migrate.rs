use anyhow::Result;
use clap::{Args, ValueEnum};
use factstr::backend::{postgres, sqlite};

use crate::{
    exit::usage,
    location::{Location, postgres_url},
    terminal::{Output, note},
};

const EXAMPLES: &str = "Examples:
  factstr migrate --store shop.db
  factstr migrate --store postgres://admin@localhost/postgres --create-database shop
  factstr migrate --print --store 'postgres://localhost/shop?schema=events' | psql --single-transaction shop";

/// Create the store's tables unless they exist, or print the SQL that does
#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Migrate {
    /// Print the SQL, and connect to nothing
    #[arg(long)]
    print: bool,
    /// The database to print it for; otherwise that of --store
    #[arg(long, requires = "print")]
    dialect: Option<Dialect>,
    /// Create this database on the PostgreSQL server unless it exists, and the store in it
    #[arg(long, value_name = "NAME", conflicts_with = "print")]
    create_database: Option<String>,
}

#[derive(Clone, Copy, ValueEnum)]
enum Dialect {
    Sqlite,
    Postgres,
}

impl Migrate {
    pub async fn run(self, location: &Location, output: &mut Output) -> Result<()> {
        let url = location.text().ok().and_then(|text| postgres_url(text));
        if self.print {
            if self.dialect.is_none() && location.text().is_err() {
                return Err(usage("say which database the SQL is for, with --store or --dialect"));
            }
            let sql = match self.dialect.or(url.map(|_| Dialect::Postgres)) {
                Some(Dialect::Postgres) => {
                    let schema = url.map(postgres::schema_of).transpose()?.flatten();
                    postgres::setup_sql(schema.as_deref().unwrap_or("factstr"))?
                }
                _ => sqlite::setup_sql().to_owned(),
            };
            return output.text(sql.trim_end());
        }
        let Some(database) = self.create_database else { return create(location).await };
        let url = url.ok_or_else(|| usage("--create-database needs a postgres:// URL as the store"))?;
        let location = Location::new(Some(postgres::bootstrap(url, &database).await?.into()));
        let result = create(&location).await;
        location.close().await;
        result
    }
}

async fn create(location: &Location) -> Result<()> {
    if location.open_if_exists().await?.is_some() {
        note("The store is up to date.");
    } else {
        location.open_or_create().await?;
        note("Created the store.");
    }
    Ok(())
}
