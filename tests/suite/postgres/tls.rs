use rig::{place::with, server::Server};

use crate::stores::*;

const KEY: &str = "-newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2";

/// A server whose certificate `server.crt` comes from `make`, with two authorities beside it.
fn serving(make: &str) -> Server {
    let authorities = format!(
        "for ca in ca other; do openssl req -x509 {KEY} -subj /CN=$ca -keyout $ca.key -out $ca.crt; done"
    );
    let settings = [
        "ssl = on",
        "ssl_cert_file = '../server.crt'",
        "ssl_key_file = '../server.key'",
        "ssl_ca_file = '../ca.crt'",
    ];
    Server::start_after(&format!("{authorities}\n{make}\nchmod 600 *.key"), &settings)
}

fn signed(name: &str, subject: &str, extensions: &str) -> String {
    format!(
        "openssl req -x509 {KEY} -CA ca.crt -CAkey ca.key -subj /CN={subject} -addext basicConstraints=CA:FALSE {extensions} -keyout {name}.key -out {name}.crt"
    )
}

/// Whether the connection is encrypted, or why there is none. `@` in the parameters is the server's folder.
async fn connect(server: &Server, host: &str, parameters: &str) -> Result<bool, Error> {
    let parameters = parameters.replace('@', server.folder().to_str().unwrap());
    let store = Store::open(with(
        &server.url.replace("127.0.0.1", host),
        &format!("hostaddr=127.0.0.1&{parameters}"),
    ))
    .await?;
    Ok(store.query_sql("SELECT ssl FROM pg_stat_ssl WHERE pid = pg_backend_pid()", ()).await?[0])
}

#[tokio::test]
async fn each_sslmode_checks_what_libpq_checks() {
    let server = serving(
        &[signed("server", "x", "-addext subjectAltName=DNS:localhost"), signed("client", "postgres", "")]
            .join("\n"),
    );
    for (host, parameters, encrypted) in [
        ("localhost", "sslmode=disable", false),
        ("localhost", "sslmode=allow", false),
        ("localhost", "sslmode=prefer", true),
        ("127.0.0.1", "sslmode=require", true),
        ("127.0.0.1", "sslmode=verify-ca&sslrootcert=@/ca.crt", true),
        ("localhost", "sslmode=verify-full&sslrootcert=@/ca.crt", true),
    ] {
        assert_eq!(connect(&server, host, parameters).await.unwrap(), encrypted, "{parameters}");
    }
    assert_fails!(
        connect(&server, "127.0.0.1", "sslmode=verify-full&sslrootcert=@/ca.crt").await,
        Storage,
        "not valid for name"
    );
    for parameters in [
        "sslmode=require&sslrootcert=@/other.crt",
        "sslmode=verify-ca&sslrootcert=@/other.crt",
        "sslrootcert=system",
    ] {
        assert_fails!(connect(&server, "localhost", parameters).await, Storage, "UnknownIssuer");
    }
    assert_fails!(
        connect(&server, "localhost", "sslmode=verify-ca&sslrootcert=@/absent.crt").await,
        InvalidInput,
        "absent.crt"
    );
    assert_fails!(
        connect(&server, "localhost", "sslmode=require&sslrootcert=system").await,
        InvalidInput,
        "verify-full"
    );

    std::fs::write(server.folder().join("data/pg_hba.conf"), "hostssl all all 127.0.0.1/32 cert\n").unwrap();
    server.restart("fast").await;
    assert_fails!(connect(&server, "localhost", "sslmode=require").await, Storage, "client certificate");
    assert!(
        connect(&server, "localhost", "sslmode=allow&sslcert=@/client.crt&sslkey=@/client.key")
            .await
            .unwrap()
    );
}

#[tokio::test]
async fn a_self_signed_certificate_can_be_its_own_root() {
    let server =
        serving(&format!("openssl req -x509 {KEY} -subj /CN=localhost -keyout server.key -out server.crt"));
    assert!(connect(&server, "localhost", "sslmode=verify-full&sslrootcert=@/server.crt").await.unwrap());
    let store = Store::open(rig::place::with(&server.url, "sslmode=require&pool_size=1")).await.unwrap();
    let prepared = "SELECT count(*) FROM pg_prepared_statements WHERE statement NOT LIKE '%pg_prepared%'";
    assert_eq!(store.query_sql::<u32>(prepared, ()).await.unwrap(), [1]);
    super::connections::cut_off_a_statement(&rig::place::with(&server.url, "sslmode=require")).await;
    assert_fails!(
        connect(&server, "127.0.0.1", "sslmode=verify-full&sslrootcert=@/server.crt").await,
        Storage,
        "not valid for name"
    );
    assert_fails!(
        connect(&server, "localhost", "sslmode=verify-ca&sslrootcert=@/ca.crt").await,
        Storage,
        "certificate"
    );
}

#[tokio::test]
async fn a_server_without_tls_is_never_a_silent_fall_back() {
    let authority = format!("openssl req -x509 {KEY} -subj /CN=ca -keyout ca.key -out ca.crt");
    let server = Server::start_after(&authority, &[]);
    assert!(!connect(&server, "localhost", "sslmode=prefer").await.unwrap());
    for parameters in [
        "sslmode=require",
        "sslrootcert=system",
        "sslmode=verify-ca&sslrootcert=@/ca.crt",
        "sslmode=verify-full&sslrootcert=@/ca.crt",
    ] {
        assert_fails!(connect(&server, "localhost", parameters).await, Storage, "does not support TLS");
    }
}

#[tokio::test]
async fn the_root_certificate_in_the_home_folder_is_used_and_one_is_needed() {
    let server = serving(&signed("server", "x", "-addext subjectAltName=IP:127.0.0.1"));
    let home = server.folder().join("home");
    std::fs::create_dir_all(home.join(".postgresql")).unwrap();
    let open = |mode: &str| {
        let url = with(&server.url, &format!("sslmode={mode}"));
        let mut command = std::process::Command::new(rig_program());
        command.args(["worker", "open", &url, "0"]).env("HOME", &home).env_remove("PGSSLROOTCERT");
        command.output().unwrap()
    };
    for mode in ["verify-ca", "verify-full"] {
        assert!(String::from_utf8_lossy(&open(mode).stderr).contains("needs sslrootcert"));
    }
    std::fs::copy(server.folder().join("ca.crt"), home.join(".postgresql/root.crt")).unwrap();
    assert!(open("verify-full").status.success());
}
