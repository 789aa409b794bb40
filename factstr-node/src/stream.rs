//! Carries a subscription's commits to JavaScript, and the callback's verdicts back.

use std::sync::{Arc, OnceLock};

use factstr::{BoxError, EventRecord, Subscription, Unsubscribe};
use futures_util::{FutureExt, future::BoxFuture};
use napi_derive::napi;
use tokio::sync::{Mutex, mpsc};

use crate::{
    call::{self, Callback},
    input,
    reply::{Reply, Result},
    store::NativeStore,
};

/// `commit` awaits a verdict, `live` follows the replay, and `ended` comes last.
#[napi(object, object_from_js = false)]
pub struct Message {
    pub kind: &'static str,
    pub reply: Reply,
}

/// Weak, because JavaScript decides when a subscription keeps Node running.
type Listener = Callback<Message, true>;
type Verdict = std::result::Result<(), BoxError>;

/// What the subscription's tasks share.
struct Link {
    listener: Listener,
    verdicts: Mutex<mpsc::UnboundedReceiver<Verdict>>,
    subscription: Arc<OnceLock<Subscription>>,
}

impl Link {
    fn send(&self, kind: &'static str, reply: Reply) -> bool {
        call::notify(&self.listener, Message { kind, reply })
    }

    fn handler(self: &Arc<Self>) -> impl FnMut(Vec<EventRecord>) -> BoxFuture<'static, Verdict> + use<> {
        let link = self.clone();
        move |commit| link.clone().deliver(commit).boxed()
    }

    /// Without a verdict the JavaScript thread is gone, and the commit does not count as handled.
    async fn deliver(self: Arc<Self>, commit: Vec<EventRecord>) -> Verdict {
        let sent = self.send("commit", Reply::default().with_records(&commit).unwrap_or_else(Reply::from));
        let verdict = if sent { self.verdicts.lock().await.recv().await } else { None };
        verdict.unwrap_or_else(|| Err(Unsubscribe.into()))
    }

    fn keep(&self, subscription: Subscription) -> Subscription {
        self.subscription.get_or_init(|| subscription).clone()
    }

    /// Reports the subscription's start and end, in the background.
    fn watch(
        self: Arc<Self>,
        started: impl Future<Output = Result<Subscription>> + Send + 'static,
    ) -> Result<Reply> {
        call::runtime()?.spawn(async move {
            let life = async {
                let subscription = self.keep(started.await?);
                self.send("live", Reply::default());
                subscription.ended().await.map(|()| Reply::default())
            };
            self.send("ended", call::settle(life).await);
        });
        Ok(Reply::default())
    }
}

#[napi]
#[derive(Default)]
pub struct NativeStream {
    verdicts: Option<mpsc::UnboundedSender<Verdict>>,
    subscription: Arc<OnceLock<Subscription>>,
}

#[napi]
impl NativeStream {
    #[napi(constructor)]
    pub fn new() -> Self {
        Self::default()
    }

    /// A stream without a name is registered when this returns. A durable one goes on in the background.
    #[napi]
    pub fn start(
        &mut self,
        store: &NativeStore,
        name: Option<String>,
        query: String,
        listener: Listener,
    ) -> Reply {
        let (sender, verdicts) = mpsc::unbounded_channel();
        self.verdicts = Some(sender);
        let link =
            Arc::new(Link { listener, verdicts: verdicts.into(), subscription: self.subscription.clone() });
        call::block(async {
            let store = store.get()?;
            let query = input::query(&query)?;
            let handler = link.handler();
            match name {
                Some(name) => {
                    link.watch(async move { store.stream_to_durable(&name, &query, handler).await })
                }
                None => {
                    let subscription = link.keep(store.stream_to(&query, handler).await?);
                    link.watch(async { Ok(subscription) })
                }
            }
        })
    }

    #[napi]
    pub fn succeed(&self) {
        self.answer(Ok(()));
    }

    #[napi]
    pub fn fail(&self, reason: String) {
        self.answer(Err(reason.into()));
    }

    /// Ends the stream without handling the commit, which is no failure.
    #[napi]
    pub fn decline(&self) {
        self.answer(Err(Unsubscribe.into()));
    }

    #[napi]
    pub fn unsubscribe(&self) {
        self.subscription.get().into_iter().for_each(Subscription::unsubscribe);
    }

    #[napi]
    pub fn last_error(&self) -> Reply {
        self.subscription.get().and_then(Subscription::last_error).map(Reply::from).unwrap_or_default()
    }
}

impl NativeStream {
    fn answer(&self, verdict: Verdict) {
        if let Some(verdicts) = &self.verdicts {
            _ = verdicts.send(verdict);
        }
    }
}
