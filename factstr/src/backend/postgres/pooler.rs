//! Telling a server from a pooler, behind which a prepared statement could be missing or be another client's.
//!
//! A server greets a client with the id of the process that serves it. A pooler has no such process, and makes an
//! id up. The driver only shows that id in a request to cancel, so one is written to a pipe in memory here.

use std::{
    convert::Infallible,
    future::{Ready, ready},
};

use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};
use tokio_postgres::{Client, tls::TlsConnect};

use super::cancel::WaitsForClose;

/// The server's answer when it agrees to TLS.
const ACCEPT_TLS: u8 = b'S';

/// Whether the connection is known to keep one server session for its whole life. `serving` is the id of the
/// process that has answered a query on it.
pub(super) async fn is_direct(client: &Client, serving: i32) -> bool {
    let request = cancel_request(client).await.unwrap_or_default();
    // The request ends with the process id and a key, of four bytes each.
    request.last_chunk::<8>().is_some_and(|end| end.starts_with(&serving.to_be_bytes()))
}

/// What the driver would send to cancel a statement of this client.
async fn cancel_request(client: &Client) -> Option<Vec<u8>> {
    let (driver_end, mut our_end) = tokio::io::duplex(1024);
    our_end.write_u8(ACCEPT_TLS).await.ok()?;
    our_end.shutdown().await.ok()?;
    client.cancel_token().cancel_query_raw(driver_end, SkipHandshake).await.ok()?;
    let mut request = Vec::new();
    our_end.read_to_end(&mut request).await.ok()?;
    Some(request)
}

/// The driver insists on TLS if the real connection has it. This leaves the pipe as it is.
struct SkipHandshake;

impl TlsConnect<DuplexStream> for SkipHandshake {
    type Stream = WaitsForClose<DuplexStream>;
    type Error = Infallible;
    type Future = Ready<Result<Self::Stream, Infallible>>;

    fn connect(self, pipe: DuplexStream) -> Self::Future {
        ready(Ok(WaitsForClose(pipe)))
    }
}
