//! Starting a reactor, a read model, a view or timers for all the tenants.

use std::sync::Arc;

use futures_util::{FutureExt, StreamExt, TryStreamExt, future::BoxFuture, stream};
use tokio_util::sync::CancellationToken;

use super::{
    handle::TenantSubscription,
    service::{Service, Start},
};
use crate::{
    BoxError, EventRecord, HasTimers, HasView, Reaction, Reactor, ReactorOptions, ReadModel,
    ReadModelOptions, Sql, StartAt, Store, SubscriberBackup, Subscription, Tenants, TimerOptions,
    ViewOptions,
    error::{ErrorKind, Result},
    subscription::handler::HandlerType,
};

/// On how many tenants a start works at once, where it must reach them before it returns.
const CONCURRENCY: usize = 4;
/// The run under which a directory notes the reactors that have been given their first position.
const STARTED_AT_END: &str = "started_at_end";

/// One value of the user's that serves all the tenants.
struct Common<T>(Arc<T>);

#[diagnostic::do_not_recommend]
impl<R: Reactor> Reactor for Common<R> {
    const TYPE: &'static HandlerType = R::TYPE;

    fn handle(
        &self,
        record: &EventRecord,
        context: &Reaction,
    ) -> impl Future<Output = Result<(), BoxError>> + Send {
        self.0.handle(record, context)
    }

    fn before_batch(&self, records: &[EventRecord]) -> impl Future<Output = Result<(), BoxError>> + Send {
        self.0.before_batch(records)
    }

    fn after_batch(&self, records: &[EventRecord]) -> impl Future<Output = Result<(), BoxError>> + Send {
        self.0.after_batch(records)
    }
}

#[diagnostic::do_not_recommend]
impl<M: ReadModel> ReadModel for Common<M> {
    const TYPE: &'static HandlerType = M::TYPE;

    fn handle(
        &self,
        record: &EventRecord,
        context: &Sql,
    ) -> impl Future<Output = Result<(), BoxError>> + Send {
        self.0.handle(record, context)
    }

    fn reset(&self, sql: &Sql) -> impl Future<Output = Result<(), BoxError>> + Send {
        self.0.reset(sql)
    }
}

/// `start` gets each store with a clone of `input`.
fn starter<I, F>(input: I, start: fn(Store, I) -> F) -> Start
where
    I: Clone + Send + Sync + 'static,
    F: Future<Output = Result<Subscription>> + Send + 'static,
{
    Box::new(move |store| start(store, input.clone()).boxed())
}

impl Tenants {
    /// Runs a reactor for every tenant, present and future, as [`Store::start_reactor`] does for one. All share this one value, which
    /// is called for several tenants at once. [`Reaction::tenant`] says whose event it has.
    ///
    /// With [`StartAt::End`], the first call ever starts the present tenants at their ends, and waits for that. A tenant that is
    /// created later starts at its first event.
    ///
    /// # Errors
    ///
    /// [`ErrorKind::InvalidInput`] if it is running already, or for [`StartAt::EndEveryTime`]. What fails on one tenant shows in
    /// [`TenantSubscription::failures`].
    pub fn start_reactor<R: Reactor>(
        &self,
        reactor: R,
        options: ReactorOptions,
    ) -> BoxFuture<'_, Result<TenantSubscription>> {
        Box::pin(async move {
            let name = options.name.clone().unwrap_or_else(|| R::TYPE.name.to_owned());
            match options.start {
                StartAt::Beginning => {}
                StartAt::End => self.start_present_tenants_at_end(&name).await?,
                StartAt::EndEveryTime => {
                    return Err(ErrorKind::InvalidInput
                    .error("a tenant's reactor stops whenever it is idle, so `StartAt::EndEveryTime` would pass over events"));
                }
            }
            let start = starter(
                (Arc::new(reactor), options.start(StartAt::Beginning)),
                |store, (reactor, options)| async move { store.start_reactor(Common(reactor), options).await },
            );
            self.add_background_service(format!("the reactor {name:?}"), start)
        })
    }

    async fn start_present_tenants_at_end(&self, reactor: &str) -> Result<()> {
        for server in &self.0.servers {
            let live = self.live_on(server).await?;
            if server.directory()?.done_in(STARTED_AT_END).await?.iter().any(|started| started == reactor) {
                continue;
            }
            let places: Vec<_> = live.iter().filter_map(|(name, _)| server.place_of(name)).collect();
            let start_at_end = |place| async move {
                let store = self.store_at(&place).await?;
                store
                    .restore_subscriber(SubscriberBackup::imported(reactor, None, store.head().await?))
                    .await
                    .map(drop)
            };
            stream::iter(places).map(start_at_end).buffer_unordered(CONCURRENCY).try_collect::<()>().await?;
            server.directory()?.note_done(STARTED_AT_END, reactor).await?;
        }
        Ok(())
    }

    /// Runs a read model for every tenant, present and future, as [`Store::start_read_model`] does for one. Each tenant has its own
    /// tables, and [`Sql::tenant`] says whose they are.
    ///
    /// An [inline](ReadModelOptions::inline) model has caught up in each store that [`get`](Self::get) gives from now on. While its
    /// handlers fail on a tenant's stored events, `get` fails for that tenant.
    pub fn start_read_model<M: ReadModel>(
        &self,
        model: M,
        options: ReadModelOptions,
    ) -> BoxFuture<'_, Result<TenantSubscription>> {
        Box::pin(async move {
            let model = Arc::new(model);
            let stop = self.0.closing.child_token();
            let with = |options| {
                starter((model.clone(), options), |store, (model, options)| async move {
                    store.start_read_model(Common(model), options).await
                })
            };
            // A store that is closing still commits what is queued, and those appends keep their guarantee.
            let stays_until = CancellationToken::new();
            let staying = options.inline.then(|| with(options.clone().staying_until(stays_until.clone())));
            let service =
                Service::new(format!("the read model {:?}", M::TYPE.name), with(options), staying, stop);
            Ok(self.add_service(service)?.also_cancelling(stays_until))
        })
    }

    /// Keeps a view for every tenant, present and future, as [`View::start`](crate::View::start) does for one. Read it through each
    /// tenant's [`Store::view`].
    pub fn start_view<S: HasView>(&self, options: ViewOptions) -> BoxFuture<'_, Result<TenantSubscription>> {
        Box::pin(async move {
            let start =
                starter(options, |store, options| async move { store.view::<S>().start(options).await });
            self.add_background_service(format!("the view of `{}`", std::any::type_name::<S>()), start)
        })
    }

    /// Runs an aggregate's timers for every tenant, present and future, as [`Timers::start`](crate::Timers::start) does for one. A
    /// tenant that is idle is woken in time for its first.
    pub fn start_timers<S: HasTimers>(
        &self,
        options: TimerOptions,
    ) -> BoxFuture<'_, Result<TenantSubscription>> {
        Box::pin(async move {
            let start =
                starter(options, |store, options| async move { store.timers::<S>().start(options).await });
            self.add_background_service(format!("the timers of `{}`", std::any::type_name::<S>()), start)
        })
    }

    /// Adds a subscriber that has no inline part, and that ends when the tenants close.
    fn add_background_service(&self, label: String, start: Start) -> Result<TenantSubscription> {
        self.add_service(Service::new(label, start, None, self.0.closing.child_token()))
    }

    fn add_service(&self, service: Service) -> Result<TenantSubscription> {
        self.check_open()?;
        let service = Arc::new(service);
        let is_added = self.0.subscribers.services.send_if_modified(|services| {
            let is_new = services.iter().all(|other| other.label != service.label);
            services.extend(is_new.then(|| service.clone()));
            is_new
        });
        if !is_added {
            return Err(ErrorKind::InvalidInput
                .error(format_args!("{} has been started for these tenants already", service.label)));
        }
        self.follow_directories();
        Ok(TenantSubscription::new(self.clone(), service))
    }
}
