//! Units of work that deal with other writers by themselves: by trying again, or by keeping them out.

use std::time::Duration;

use futures_util::future::BoxFuture;

use super::execute::{LONGEST_HOLD, is_conflict};
use crate::{
    Executed, UnitOfWork,
    error::{Error, ErrorKind, Result},
    platform::{self, Instant},
};

impl UnitOfWork {
    /// Lets `stage` stage the commands, and commits them. After a conflict it calls a clone of `stage` on a new unit, as
    /// the [retry policy](crate::CommandOptions::retry) allows, so the closure should have no other effects.
    ///
    /// ```
    /// # include!("../../../doc_fixture.rs");
    /// # #[tokio::main] async fn main() -> Result<(), BoxError> {
    /// # let store = Store::open("memory:").await?;
    /// let top_up = store.unit_of_work().run(async |work| {
    ///     let missing = 500 - work.load::<Account>("a-1").await?.cents;
    ///     work.execute(Deposit { account_id: "a-1".into(), cents: missing }).await?;
    ///     Ok::<_, BoxError>(())
    /// });
    /// assert_eq!(top_up.await?.last_sequence_number(), Some(1));
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    ///
    /// That of `stage`, once the states that it has read are confirmed current; [`ErrorKind::Conflict`] if other writers
    /// outlast the retries; [`ErrorKind::InvalidInput`] if this unit has been used already; and those of
    /// [`commit`](Self::commit).
    pub async fn run<E: From<Error>>(
        self,
        // With `AsyncFnMut`, the compiler cannot see that a closure which borrows gives a future that is `Send`.
        stage: impl AsyncFnOnce(&mut Self) -> Result<(), E> + Clone,
    ) -> Result<Executed, E> {
        self.check_unused()?;
        let mut conflicts = 0;
        loop {
            let mut work = self.store.unit_of_work_with(self.options.clone());
            let failure = match work.stage_with(stage.clone()).await {
                Ok(()) => match work.commit().await {
                    Ok(executed) => return Ok(executed),
                    Err(failure) => failure,
                },
                Err(refusal) => match work.confirm().await {
                    Ok(()) => return Err(refusal),
                    Err(failure) => failure,
                },
            };
            if !is_conflict(&failure) {
                return Err(failure.into());
            }
            conflicts += 1;
            self.store.pause_after_conflict(&self.options, conflicts, failure).await?;
        }
    }

    /// Takes the store's write lock, lets `stage` stage the commands once, and commits them. So they cannot conflict, unless
    /// the backend has no lock that reaches other processes.
    ///
    /// Every other writer waits meanwhile, so keep `time_limit` short. It counts from when the lock is taken. `stage` cannot
    /// write to the store in any other way.
    ///
    /// # Errors
    ///
    /// That of `stage`; [`ErrorKind::Timeout`] if it has not finished in time, which drops its future and stores nothing;
    /// [`ErrorKind::InvalidInput`] if this unit has been used already; and those of [`commit`](Self::commit).
    pub async fn run_locked<E: From<Error>>(
        mut self,
        time_limit: Duration,
        stage: impl AsyncFnOnce(&mut Self) -> Result<(), E>,
    ) -> Result<Executed, E> {
        self.check_unused()?;
        let store = self.store.clone();
        let (write_lock, locked_at) = store
            .hold_write_lock(time_limit.saturating_add(LONGEST_HOLD), |_| async { Ok(Instant::now()) })
            .await?;
        let staging = store.under_write_lock(async {
            self.stage_with(stage).await?;
            Ok(self.prepare().await?)
        });
        let time_left = time_limit.saturating_sub(locked_at.elapsed());
        // Code that blocks its thread gets past the timer.
        let prepared =
            platform::timeout(time_left, staging).await.filter(|_| locked_at.elapsed() <= time_limit);
        let result = match prepared.unwrap_or_else(|| Err(too_slow(time_limit).into())) {
            Ok(prepared) => self.finish(prepared, Some(write_lock)).await.map_err(E::from),
            Err(error) => {
                drop(write_lock);
                Err(error)
            }
        };
        self.index_ids().await;
        result
    }

    /// Ids cannot be indexed under the lock, so it is done afterwards. A failure only leaves the next unit slower.
    ///
    /// The future is boxed because the compiler could not otherwise see that the caller's is `Send`.
    fn index_ids(&self) -> BoxFuture<'_, ()> {
        Box::pin(async {
            for &state_type in &self.state_types {
                _ = self.store.register_state_type(state_type).await;
            }
        })
    }

    async fn stage_with<E: From<Error>>(
        &mut self,
        stage: impl AsyncFnOnce(&mut Self) -> Result<(), E>,
    ) -> Result<(), E> {
        match stage(self).await {
            // The closure may have said no because a copy of this very unit has committed.
            Err(_) if self.is_repeat().await? => Ok(()),
            result => result,
        }
    }

    fn check_unused(&self) -> Result<()> {
        if self.is_unused() {
            return Ok(());
        }
        Err(ErrorKind::InvalidInput
            .error("this unit of work has been used; stage all its commands within the closure"))
    }
}

fn too_slow(time_limit: Duration) -> Error {
    ErrorKind::Timeout
        .error(format_args!("the unit of work did not finish within {time_limit:?}; nothing was stored"))
}
