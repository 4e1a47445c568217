//! A small cache for what depends only on a scheme and a block size.

use std::convert::Infallible;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use super::scheme::Scheme;

/// The limit for values that take about 100 bytes a symbol. It holds two of the largest blocks,
/// because an object's blocks come in two sizes.
pub(super) const SPARSE_SYMBOLS: usize = 120_000;
/// The values are searched one by one, so there must not be many.
const MAX_VALUES: usize = 64;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Key {
    pub(super) scheme: Scheme,
    /// K' for RaptorQ, and K for Raptor.
    pub(super) symbols: usize,
}

pub(super) struct Cache<T> {
    /// The least recently used comes first.
    values: Mutex<Vec<Cached<T>>>,
    /// Values are dropped when their keys have more than this many symbols in all.
    max_symbols: usize,
}

struct Cached<T> {
    key: Key,
    value: Arc<T>,
}

impl<T> Cache<T> {
    pub(super) const fn new(max_symbols: usize) -> Self {
        Self { values: Mutex::new(Vec::new()), max_symbols }
    }

    pub(super) fn get(&self, key: Key, make: impl FnOnce() -> T) -> Arc<T> {
        let Ok(value) = self.try_get::<Infallible>(key, || Ok(make()));
        value
    }

    /// Returns the value for `key`. `make` runs without the lock, so a slow one holds up no other
    /// thread.
    pub(super) fn try_get<E>(
        &self,
        key: Key,
        make: impl FnOnce() -> Result<T, E>,
    ) -> Result<Arc<T>, E> {
        let value = match self.find(key) {
            Some(value) => value,
            None => Arc::new(make()?),
        };
        let mut values = self.lock();
        values.retain(|cached| cached.key != key);
        values.push(Cached { key, value: value.clone() });
        while self.is_too_much(&values) {
            values.remove(0);
        }
        Ok(value)
    }

    pub(super) fn find(&self, key: Key) -> Option<Arc<T>> {
        self.lock().iter().find(|cached| cached.key == key).map(|cached| cached.value.clone())
    }

    pub(super) fn clear(&self) {
        self.lock().clear();
    }

    fn is_too_much(&self, values: &[Cached<T>]) -> bool {
        let symbols: usize = values.iter().map(|cached| cached.key.symbols).sum();
        values.len() > MAX_VALUES || symbols > self.max_symbols
    }

    fn lock(&self) -> MutexGuard<'_, Vec<Cached<T>>> {
        self.values.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
