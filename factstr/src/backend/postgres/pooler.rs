//! Telling a server from a pooler, behind which a prepared statement could be missing or be another client's.
//!
//! A server greets a client with the id of the process that serves it. A pooler has no such process, and makes an
//! id up. The driver only shows that id in a request to cancel, so one is written to memory here.

use std::{
    future::{Ready, ready},
    io,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
};

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_postgres::{
    Client,
    tls::{ChannelBinding, TlsConnect, TlsStream},
};

/// Whether the connection is known to keep one server session for its whole life. `serving` is the id of the
/// process that has answered a query on it.
pub(super) async fn is_direct(client: &Client, serving: i32) -> bool {
    let wire = Wire::default();
    let written = client.cancel_token().cancel_query_raw(wire.clone(), wire.clone()).await.is_ok();
    // The request ends with the process id and a key, of four bytes each.
    let named = wire.0.lock().last_chunk::<8>().is_some_and(|end| end.starts_with(&serving.to_be_bytes()));
    written && named
}

/// Keeps what is written to it. It agrees to TLS, and then stands in for the encrypted stream too.
#[derive(Clone, Default)]
struct Wire(Arc<Mutex<Vec<u8>>>);

impl AsyncRead for Wire {
    fn poll_read(
        self: Pin<&mut Self>,
        _: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        buffer.put_slice(&b"S"[..buffer.remaining().min(1)]);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Wire {
    fn poll_write(self: Pin<&mut Self>, _: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.0.lock().extend_from_slice(bytes);
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

impl TlsStream for Wire {
    fn channel_binding(&self) -> ChannelBinding {
        ChannelBinding::none()
    }
}

impl TlsConnect<Self> for Wire {
    type Stream = Self;
    type Error = io::Error;
    type Future = Ready<io::Result<Self>>;

    fn connect(self, _: Self) -> Self::Future {
        ready(Ok(self))
    }
}
