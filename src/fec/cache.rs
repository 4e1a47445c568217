//! A small cache for what depends only on a scheme and a block size.

use std::convert::Infallible;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::scheme::Scheme;

/// The limit for entries that take about 100 bytes a symbol.
pub(super) const SPARSE_SYMBOLS: usize = 120_000;
const MAX_ENTRIES: usize = 64;

type Key = (Scheme, usize);

pub(super) struct Cache<T> {
    entries: Mutex<Vec<(Key, Arc<T>)>>,
    /// Entries are dropped, least recently used first, beyond this many symbols in all.
    max_symbols: usize,
}

impl<T> Cache<T> {
    pub(super) const fn new(max_symbols: usize) -> Self {
        Self { entries: Mutex::new(Vec::new()), max_symbols }
    }

    pub(super) fn get(&self, key: Key, make: impl FnOnce() -> T) -> Arc<T> {
        let Ok(value) = self.try_get::<Infallible>(key, || Ok(make()));
        value
    }

    /// The entry for `key`. `make` runs without the lock, so a slow one holds up no other thread.
    pub(super) fn try_get<E>(
        &self,
        key: Key,
        make: impl FnOnce() -> Result<T, E>,
    ) -> Result<Arc<T>, E> {
        let value = self.find(key).map_or_else(|| make().map(Arc::new), Ok)?;
        let mut entries = self.lock();
        entries.retain(|entry| entry.0 != key);
        entries.push((key, value.clone()));
        while entries.len() > MAX_ENTRIES
            || entries.iter().map(|((_, symbols), _)| symbols).sum::<usize>() > self.max_symbols
        {
            entries.remove(0);
        }
        Ok(value)
    }

    pub(super) fn find(&self, key: Key) -> Option<Arc<T>> {
        self.lock().iter().find(|entry| entry.0 == key).map(|entry| entry.1.clone())
    }

    pub(super) fn clear(&self) {
        self.lock().clear();
    }

    fn lock(&self) -> MutexGuard<'_, Vec<(Key, Arc<T>)>> {
        self.entries.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
