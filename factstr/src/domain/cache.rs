//! Recent states. An entry may be stale but is never wrong: it says up to where it holds.

use std::{any::TypeId, collections::HashMap, sync::Arc};

use hashlink::LruCache;
use parking_lot::{Mutex, RwLock};

use super::{
    slot::{self, Key, Slot, Target},
    snapshot,
};
use crate::{
    Store,
    error::Result,
    log::Matcher,
    store::tx::{Source, Tx},
};

struct Cache {
    slots: Mutex<LruCache<Key, Slot>>,
    /// For each type of state, the matcher of one id.
    matchers: RwLock<HashMap<TypeId, Arc<Matcher>>>,
}

impl Cache {
    fn empty_slot(&self, target: &Target) -> Result<Slot> {
        let kind = (target.kind.type_id)();
        let known = self.matchers.read().get(&kind).cloned();
        match known {
            Some(matcher) => Slot::empty_like(target.clone(), &matcher),
            None => Slot::empty(target.clone())
                .inspect(|slot| _ = self.matchers.write().insert(kind, slot.matcher.clone())),
        }
    }
}

impl Store {
    fn cache(&self) -> Arc<Cache> {
        self.extension(|| Cache {
            slots: Mutex::new(LruCache::new(self.core().config.cache_capacity)),
            matchers: RwLock::default(),
        })
    }

    /// The best start for each target, from the cache, a snapshot or nothing, and whether all were cached.
    pub(super) async fn recall(&self, targets: &[Target]) -> Result<(Vec<Slot>, bool)> {
        let cache = self.cache();
        let mut slots = Vec::with_capacity(targets.len());
        let mut all_cached = true;
        for target in targets {
            let cached = cache.slots.lock().get(&target.key()).cloned();
            all_cached &= cached.is_some();
            slots.push(match cached {
                Some(slot) => slot,
                None => {
                    self.meet(target.kind).await?;
                    snapshot::restore(self, cache.empty_slot(target)?).await
                }
            });
        }
        Ok((slots, all_cached))
    }

    /// Brings the slots to one head, and returns whether any changed.
    pub(super) async fn refresh(&self, slots: &mut [Slot], tx: Option<&Tx>) -> Result<bool> {
        let changed = slot::catch_up(Source::new(self.core(), tx), slots).await?;
        slots.iter_mut().for_each(|slot| self.remember(slot));
        Ok(changed)
    }

    /// The targets' states as of one head.
    pub(crate) async fn current(&self, targets: &[Target]) -> Result<Vec<Slot>> {
        let mut slots = self.recall(targets).await?.0;
        self.refresh(&mut slots, None).await.map(|_| slots)
    }

    /// The last one in wins. That may be the older of two, which costs a little reading and nothing else.
    pub(super) fn remember(&self, slot: &mut Slot) {
        snapshot::save_if_due(self, slot);
        let replaced = self.cache().slots.lock().insert(slot.target.key(), slot.clone());
        drop(replaced);
    }
}
