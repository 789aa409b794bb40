//! A loopback proxy before PostgreSQL that counts round trips, and cuts or freezes connections on request.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering},
};

use tokio::{
    io::{self, AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    task::{JoinHandle, JoinSet},
};

/// What to do with a piece of a request.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Action {
    Pass,
    /// The server never sees it.
    CutBefore,
    /// The server acts on it, and the client never hears.
    CutAfter,
    /// The server gets all but this many bytes, and then nothing more, with the connection left open.
    Freeze(usize),
    /// The client loses the connection at once, and the server gets the request after this many milliseconds.
    Delay(u64),
}

pub struct Proxy {
    /// The server's URL, through the proxy.
    pub url: String,
    round_trips: Arc<AtomicU64>,
    task: JoinHandle<()>,
}

pub fn contains(bytes: &[u8], text: &str) -> bool {
    bytes.windows(text.len()).any(|window| window == text.as_bytes())
}

/// Whether a request ends a transaction of the store's.
pub fn is_commit(request: &[u8]) -> bool {
    contains(request, "; COMMIT") || binds(request, 18)
}

/// Whether a request runs a statement with this many binary parameters, since a prepared one has no text.
/// `factstr_append` has 18, and the insert under the lock has 12.
pub fn binds(request: &[u8], parameters: u8) -> bool {
    let formats = [&[0, parameters], &[0, 1].repeat(parameters.into())[..], &[0, parameters]].concat();
    request.windows(formats.len()).any(|window| window == formats)
}

impl Proxy {
    pub async fn start(url: &str, rule: impl Fn(&[u8]) -> Action + Send + Sync + 'static) -> Self {
        let server = url
            .split_once('@')
            .and_then(|(_, rest)| rest.split('/').next())
            .expect("a URL with a user and a host")
            .to_owned();
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = crate::place::with(
            &url.replace(&server, &listener.local_addr().unwrap().to_string()),
            "sslmode=disable",
        );
        let (rule, round_trips) = (Arc::new(rule), Arc::new(AtomicU64::new(0)));
        let counter = round_trips.clone();
        let task = tokio::spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((client, _)) = listener.accept().await {
                let (server, rule, counter) = (server.clone(), rule.clone(), counter.clone());
                connections.spawn(async move {
                    relay(client, TcpStream::connect(server).await?, &*rule, &counter).await
                });
                while connections.try_join_next().is_some() {}
            }
        });
        Self { url, round_trips, task }
    }

    /// How often the server has said that it is ready for the next request.
    pub fn round_trips(&self) -> u64 {
        self.round_trips.load(Ordering::SeqCst)
    }
}

async fn relay(
    mut client: TcpStream,
    mut server: TcpStream,
    rule: &impl Fn(&[u8]) -> Action,
    round_trips: &AtomicU64,
) -> io::Result<()> {
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    let (mut request, mut answer) = (vec![0; 1 << 16], vec![0; 1 << 16]);
    loop {
        tokio::select! {
            length = client.read(&mut request) => {
                let request = &request[..length?];
                match rule(request) {
                    _ if request.is_empty() => return Ok(()),
                    Action::Pass => server.write_all(request).await?,
                    Action::CutBefore => return Ok(()),
                    Action::Freeze(withheld) => {
                        server.write_all(&request[..request.len() - withheld]).await?;
                        return io::copy(&mut server, &mut io::sink()).await.map(drop);
                    }
                    late @ (Action::CutAfter | Action::Delay(_)) => {
                        if let Action::Delay(milliseconds) = late {
                            client.shutdown().await?;
                            tokio::time::sleep(std::time::Duration::from_millis(milliseconds)).await;
                        }
                        server.write_all(request).await?;
                        server.read(&mut answer).await.map(drop)?;
                        round_trips.fetch_add(1, Ordering::SeqCst);
                        return Ok(());
                    }
                }
            }
            length = server.read(&mut answer) => {
                let answer = &answer[..length?];
                if answer.is_empty() {
                    return Ok(());
                }
                round_trips.fetch_add(answer.windows(5).filter(|window| window == b"Z\0\0\0\x05").count() as u64, Ordering::SeqCst);
                client.write_all(answer).await?;
            }
        }
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.task.abort();
    }
}
