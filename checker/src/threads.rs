//! Threads that each keep their own engines, and take work from one queue.

use std::{
    num::NonZero,
    panic::resume_unwind,
    sync::{Mutex, PoisonError},
    thread,
};

pub fn cores() -> usize {
    thread::available_parallelism().map_or(1, NonZero::get)
}

/// Runs `work` on `count` threads at once.
pub fn on_each<T: Send>(count: usize, work: impl Fn() -> T + Sync) -> Vec<T> {
    thread::scope(|scope| {
        let threads: Vec<_> = (0..count).map(|_| scope.spawn(&work)).collect();
        let results = threads.into_iter().map(|thread| thread.join());
        results
            .map(|result| result.unwrap_or_else(|panic| resume_unwind(panic)))
            .collect()
    })
}

pub fn take<I: Iterator>(queue: &Mutex<I>) -> Option<I::Item> {
    queue.lock().unwrap_or_else(PoisonError::into_inner).next()
}

/// Why work on a thread of its own gave no result.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Failure {
    #[error("panicked: {0}")]
    Panicked(String),
    #[error("could not start: {0}")]
    NotStarted(String),
}

/// Runs `work` on a thread with a deep stack, so that a panic in it costs that work alone.
pub fn alone<T: Send>(work: impl FnOnce() -> T + Send) -> Result<T, Failure> {
    /// Demanglers and decoders recurse.
    const STACK_BYTES: usize = 16 << 20;
    thread::scope(|scope| {
        let builder = thread::Builder::new().stack_size(STACK_BYTES);
        let thread = builder.spawn_scoped(scope, work);
        let thread = thread.map_err(|error| Failure::NotStarted(error.to_string()))?;
        thread.join().map_err(|payload| {
            let text = payload.downcast_ref::<&str>().map(|text| text.to_string());
            Failure::Panicked(text.or(payload.downcast_ref().cloned()).unwrap_or_default())
        })
    })
}
