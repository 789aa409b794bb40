use anyhow::{Result, bail};
use clap::{Args, ValueEnum};
use factstr::{
    ErrorKind, Store,
    backend::{postgres, sqlite},
};

use crate::{
    exit::usage,
    location::{Location, postgres_url},
    terminal::{Output, note},
};

const EXAMPLES: &str = "Examples:
  factstr migrate --store shop.db
  factstr migrate --store postgres://admin@localhost/postgres --create-database shop
  factstr migrate --print --store 'postgres://localhost/shop?schema=events' | psql --single-transaction shop";

/// Create the store's tables or migrate them to the present format, or print the SQL that does
#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Migrate {
    /// Print the SQL, and connect to nothing
    #[arg(long)]
    print: bool,
    /// The database to print it for; otherwise that of --store
    #[arg(long, requires = "print")]
    dialect: Option<Dialect>,
    /// Print the SQL that migrates a PostgreSQL store from this older format, not the SQL that creates one
    #[arg(long, requires = "print", value_name = "NUMBER")]
    from_format: Option<u32>,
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
        if location.tenant().is_some() {
            if self.print || self.create_database.is_some() {
                return Err(usage(
                    "--print and --create-database are not for a tenant; `factstr tenants create` makes its store",
                ));
            }
            finish_indexes(&location.open().await?).await?;
            note("The store is up to date.");
            return Ok(());
        }
        let url = location.text().ok().and_then(|text| postgres_url(text));
        if self.print {
            let is_other_database =
                url.is_none() && location.text().is_ok_and(|text| text.to_string_lossy().contains("://"));
            if self.dialect.is_none() && is_other_database {
                return Err(usage(
                    "--print is for SQLite and PostgreSQL; run `factstr migrate` on this database",
                ));
            }
            if self.dialect.is_none() && location.text().is_err() {
                return Err(usage("say which database the SQL is for, with --store or --dialect"));
            }
            let sql = match self.dialect.or(url.map(|_| Dialect::Postgres)) {
                Some(Dialect::Postgres) => {
                    let schema = url.map(postgres::schema_of).transpose()?.flatten();
                    let schema = schema.as_deref().unwrap_or("factstr");
                    match self.from_format {
                        Some(format) => postgres::migration_sql(schema, format)?,
                        None => postgres::setup_sql(schema)?,
                    }
                }
                _ if self.from_format.is_some() => {
                    return Err(usage(
                        "--from-format is for PostgreSQL; run `factstr migrate` on a SQLite file",
                    ));
                }
                _ => sqlite::setup_sql().to_owned(),
            };
            return output.text(sql.trim_end());
        }
        let text = match (url, self.create_database) {
            (Some(url), Some(database)) => allowing_ddl(&postgres::bootstrap(url, &database).await?).into(),
            (Some(url), None) => allowing_ddl(url).into(),
            (None, Some(_)) => return Err(usage("--create-database needs a postgres:// URL as the store")),
            (None, None) => location.text()?.clone(),
        };
        let location = Location::new(Some(text), None);
        let result = migrate(&location).await;
        location.close().await;
        result
    }
}

/// An application's own URL may have `ddl=false`, which is what has sent its operator here. The last value counts.
fn allowing_ddl(url: &str) -> String {
    format!("{url}{}ddl=true", if url.contains('?') { '&' } else { '?' })
}

async fn migrate(location: &Location) -> Result<()> {
    let was_old = match needs_migration(location).await {
        Err(error) if error.downcast_ref().map(factstr::Error::kind) == Some(ErrorKind::NotFound) => {
            location.open_or_create().await?;
            note("Created the store.");
            return Ok(());
        }
        other => other?,
    };
    let store = location.open_or_create().await?;
    if was_old && needs_migration(location).await? {
        bail!(
            "the store has an older format, and cannot be changed from here; run this as its owner, where it can be written"
        );
    }
    finish_indexes(&store).await?;
    note(if was_old { "Migrated the store." } else { "The store is up to date." });
    Ok(())
}

/// A large index is otherwise brought up to date in the background.
async fn finish_indexes(store: &Store) -> Result<()> {
    for index in store.indexes().await? {
        store.add_index_on(index.paths).await?;
    }
    Ok(())
}

async fn needs_migration(location: &Location) -> Result<bool> {
    let store = location.open().await?;
    let is_old = store.needs_migration();
    store.close().await;
    Ok(is_old)
}
