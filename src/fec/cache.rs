//! A small cache for what depends only on a scheme and a block size.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::scheme::Scheme;

/// Entries are dropped, least recently used first, beyond this many symbols in all. An entry
/// takes about 100 bytes a symbol.
const MAX_SYMBOLS: usize = 120_000;
const MAX_ENTRIES: usize = 64;

type Key = (Scheme, usize);

pub(super) struct Cache<T>(Mutex<Vec<(Key, Arc<T>)>>);

impl<T> Cache<T> {
    pub(super) const fn new() -> Self {
        Self(Mutex::new(Vec::new()))
    }

    /// The entry for `key`. `make` runs without the lock, so a slow one holds up no other thread.
    pub(super) fn get(&self, key: Key, make: impl FnOnce() -> T) -> Arc<T> {
        let found = self.lock().iter().find(|entry| entry.0 == key).map(|entry| entry.1.clone());
        let value = found.unwrap_or_else(|| Arc::new(make()));
        let mut entries = self.lock();
        entries.retain(|entry| entry.0 != key);
        entries.push((key, value.clone()));
        while entries.len() > MAX_ENTRIES
            || entries.iter().map(|((_, symbols), _)| symbols).sum::<usize>() > MAX_SYMBOLS
        {
            entries.remove(0);
        }
        value
    }

    pub(super) fn clear(&self) {
        self.lock().clear();
    }

    fn lock(&self) -> MutexGuard<'_, Vec<(Key, Arc<T>)>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
