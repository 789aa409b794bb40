//! Asking the server to cancel a statement, over a second connection.
//!
//! libpq keeps that connection open until the other side closes it. The driver closes it at once, after which PgBouncer
//! drops the request, and its version 1.18 can crash. So the driver gets streams whose shutdown only waits.

use std::{
    io,
    net::SocketAddr,
    pin::Pin,
    task::{Context, Poll, ready},
};

use futures_util::future::BoxFuture;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_postgres::{
    CancelToken,
    tls::{ChannelBinding, MakeTlsConnect, TlsConnect, TlsStream},
};
use tokio_postgres_rustls::MakeRustlsConnect;

use crate::BoxError;

/// The way to the server that a connection leads to.
pub(super) struct Route {
    /// The name in its certificate, or the folder of its Unix socket.
    pub(super) host: String,
    pub(super) port: u16,
    /// `None` for a Unix socket.
    pub(super) address: Option<std::net::IpAddr>,
    pub(super) tls: MakeRustlsConnect,
}

impl Route {
    pub(super) async fn cancel(&self, token: CancelToken) -> Result<(), BoxError> {
        match self.address {
            Some(address) => {
                self.send(token, tokio::net::TcpStream::connect(SocketAddr::new(address, self.port)).await?)
                    .await
            }
            #[cfg(unix)]
            None => {
                let socket = format!("{}/.s.PGSQL.{}", self.host, self.port);
                self.send(token, tokio::net::UnixStream::connect(socket).await?).await
            }
            #[cfg(not(unix))]
            None => Ok(()),
        }
    }

    async fn send<S>(&self, token: CancelToken, stream: S) -> Result<(), BoxError>
    where
        S: AsyncRead + AsyncWrite + Unpin + Send + 'static,
    {
        let tls = MakeTlsConnect::<WaitsForClose<S>>::make_tls_connect(&mut self.tls.clone(), &self.host)?;
        Ok(token.cancel_query_raw(WaitsForClose(stream), WaitsForClose(tls)).await?)
    }
}

/// A stream whose shutdown waits for the other side to close it, or what makes such a stream with TLS.
pub(super) struct WaitsForClose<S>(pub(super) S);

impl<S: AsyncRead + Unpin> AsyncRead for WaitsForClose<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_read(context, buffer)
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncWrite for WaitsForClose<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(context)
    }

    /// A request to cancel gets no answer, so the read ends when the other side closes or resets the connection.
    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        _ = ready!(self.poll_read(context, &mut ReadBuf::new(&mut [0])));
        Poll::Ready(Ok(()))
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> TlsStream for WaitsForClose<S> {
    fn channel_binding(&self) -> ChannelBinding {
        ChannelBinding::none()
    }
}

impl<S, T: TlsConnect<S, Future: Send + 'static>> TlsConnect<S> for WaitsForClose<T> {
    type Stream = WaitsForClose<T::Stream>;
    type Error = T::Error;
    type Future = BoxFuture<'static, Result<Self::Stream, T::Error>>;

    fn connect(self, stream: S) -> Self::Future {
        let connecting = self.0.connect(stream);
        Box::pin(async move { connecting.await.map(WaitsForClose) })
    }
}
