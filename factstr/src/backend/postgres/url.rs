//! What a `postgres://` URL says. No error quotes it, since it may hold a password.

use std::{collections::HashMap, str::FromStr, time::Duration};

use percent_encoding::percent_decode_str;
use tokio_postgres::{Config, config::Host};

use super::tls::TlsOptions;
use crate::error::{Error, ErrorKind, Result};

pub(super) const DEFAULT_SCHEMA: &str = "factstr";

/// The parameters that tokio-postgres does not know.
const OURS: [&str; 11] = [
    "schema",
    "ddl",
    "pool_size",
    "notifications",
    "prepare",
    "stall_timeout",
    "request_timeout",
    "sslmode",
    "sslrootcert",
    "sslcert",
    "sslkey",
];

pub(super) struct Url {
    pub(super) config: Config,
    pub(super) tls: TlsOptions,
    pub(super) schema: Option<String>,
    pub(super) ddl: bool,
    pub(super) notifications: bool,
    pub(super) prepare: bool,
    pub(super) pool_size: usize,
    pub(super) connect_timeout: Duration,
    pub(super) stall_timeout: Duration,
    pub(super) request_timeout: Duration,
}

pub(super) fn invalid(problem: impl std::fmt::Display) -> Error {
    ErrorKind::InvalidInput.error(format_args!("invalid PostgreSQL URL: {problem}"))
}

/// The URL up to its parameters, and the parameters. A password may hold a question mark.
fn split(url: &str) -> Result<(&str, &str)> {
    if !url.starts_with("postgres://") && !url.starts_with("postgresql://") {
        return Err(invalid("it must start with postgres://"));
    }
    if url.matches('@').count() > 1 {
        return Err(invalid("write each @ in a user name or password as %40"));
    }
    let host = url.find('@').unwrap_or(0);
    Ok(url[host..].find('?').map_or((url, ""), |mark| (&url[..host + mark], &url[host + mark + 1..])))
}

/// The same server and parameters, with another database.
pub(super) fn with_database(url: &str, database: &str) -> Result<String> {
    let (base, parameters) = split(url)?;
    let host = base.find('@').or(base.find("//").map(|slashes| slashes + 2)).unwrap_or(0);
    let server = base[host..].find('/').map_or(base, |slash| &base[..host + slash]);
    let kept: Vec<_> =
        parameters.split('&').filter(|pair| !pair.is_empty() && !pair.starts_with("dbname=")).collect();
    Ok(format!("{server}/{database}{}{}", if kept.is_empty() { "" } else { "?" }, kept.join("&")))
}

impl Url {
    pub(super) fn parse(url: &str) -> Result<Self> {
        let (base, parameters) = split(url)?;
        let (mut ours, mut theirs) = (Parameters::default(), Vec::new());
        for pair in parameters.split('&').filter(|pair| !pair.is_empty()) {
            match pair.split_once('=').filter(|(name, _)| OURS.contains(name)) {
                Some((name, value)) => {
                    let value = percent_decode_str(value)
                        .decode_utf8()
                        .map_err(|_| invalid(format_args!("`{name}` is not UTF-8")))?;
                    ours.0.insert(name, value.into_owned());
                }
                None => theirs.push(pair),
            }
        }
        let config = Config::from_str(&format!("{base}?{}", theirs.join("&")))
            .map_err(|error| invalid(super::describe(&error)))?;
        let config = with_defaults(config);
        let tls = TlsOptions {
            mode: ours.or_environment("sslmode", "PGSSLMODE"),
            root_certificates: ours.or_environment("sslrootcert", "PGSSLROOTCERT"),
            certificate: ours.or_environment("sslcert", "PGSSLCERT"),
            key: ours.or_environment("sslkey", "PGSSLKEY"),
            local: config.get_hostaddrs().is_empty()
                && config.get_hosts().iter().all(|host| !matches!(host, Host::Tcp(_))),
        };
        Ok(Self {
            connect_timeout: config.get_connect_timeout().copied().unwrap_or_default(),
            config,
            tls,
            schema: ours.0.remove("schema"),
            ddl: ours.get("ddl", "true or false")?.unwrap_or(true),
            notifications: ours.get("notifications", "true or false")?.unwrap_or(true),
            prepare: ours.get("prepare", "true or false")?.unwrap_or(true),
            pool_size: ours.positive("pool_size", 10)?.into(),
            stall_timeout: Duration::from_secs(ours.positive("stall_timeout", 30)?.into()),
            request_timeout: Duration::from_secs(ours.positive("request_timeout", 120)?.into()),
        })
    }
}

fn with_defaults(mut config: Config) -> Config {
    if config.get_hosts().is_empty() && config.get_hostaddrs().is_empty() {
        config.host(if cfg!(target_os = "linux") {
            "/var/run/postgresql"
        } else if cfg!(unix) {
            "/tmp"
        } else {
            "localhost"
        });
    }
    if let (None, Ok(password)) = (config.get_password(), std::env::var("PGPASSWORD")) {
        config.password(password);
    }
    if config.get_application_name().is_none() {
        config.application_name("factstr");
    }
    if config.get_connect_timeout().is_none() {
        config.connect_timeout(Duration::from_secs(10));
    }
    // The driver's two hours would let a firewall forget an idle connection long before we noticed.
    if config.get_keepalives_idle() == Config::new().get_keepalives_idle() {
        config.keepalives_idle(Duration::from_secs(30));
    }
    config
}

#[derive(Default)]
struct Parameters<'a>(HashMap<&'a str, String>);

impl Parameters<'_> {
    fn get<T: FromStr>(&self, name: &str, expected: &str) -> Result<Option<T>> {
        self.0
            .get(name)
            .map(|text| text.parse().map_err(|_| invalid(format_args!("`{name}` must be {expected}"))))
            .transpose()
    }

    fn positive(&self, name: &str, default: u16) -> Result<u16> {
        Ok(self.get(name, "a whole number from 1 to 65535")?.map_or(default, std::num::NonZeroU16::get))
    }

    fn or_environment(&mut self, name: &str, variable: &str) -> Option<String> {
        self.0.remove(name).or_else(|| std::env::var(variable).ok()).filter(|value| !value.is_empty())
    }
}
