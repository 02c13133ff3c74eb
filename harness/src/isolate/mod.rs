//! Runs work so that a crash in it costs that work alone.
//!
//! Unicorn aborts the process on some instructions. No code can safely go on from there, and none
//! has to: the signal handler puts the thread to sleep for good, and another takes its place.
//! Whatever the sleeping thread owns or borrows is never freed.

use std::{
    any::Any,
    fmt,
    panic::{AssertUnwindSafe, catch_unwind},
    sync::{
        Arc,
        atomic::{AtomicI32, Ordering::SeqCst},
        mpsc::{self, RecvTimeoutError},
    },
    thread,
    time::Duration,
};

pub(crate) use signals::without_output;

/// A signal handler can wake no one, so the threads' marks are looked at this often.
const POLL: Duration = Duration::from_millis(20);
/// Demanglers and decoders recurse.
const STACK_BYTES: usize = 16 << 20;

/// Why work gave no result.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) enum Crash {
    Signal(i32),
    Panic(String),
    NotStarted(String),
}

impl fmt::Display for Crash {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Crash::Signal(libc::SIGABRT) => f.write_str("aborted"),
            Crash::Signal(signal) => write!(f, "crashed with signal {signal}"),
            Crash::Panic(message) => write!(f, "panicked: {message}"),
            Crash::NotStarted(why) => write!(f, "could not start: {why}"),
        }
    }
}

/// What a thread leaves for the one that waits for it.
#[derive(Default)]
struct Mark {
    /// The signal that put it to sleep, or 0.
    signal: AtomicI32,
}

fn panic_of(payload: Box<dyn Any + Send>) -> Crash {
    let text = payload.downcast_ref::<&str>().map(|text| text.to_string());
    Crash::Panic(text.or(payload.downcast_ref().cloned()).unwrap_or_default())
}

fn builder() -> thread::Builder {
    thread::Builder::new().stack_size(STACK_BYTES)
}

/// Runs `work` on a thread of its own, and waits for the answer, not for the thread. So `work` may
/// answer from inside a scope whose threads will never end.
pub(crate) fn alone<T: Send + 'static>(
    work: impl FnOnce(&dyn Fn(T)) + Send + 'static,
) -> Result<T, Crash> {
    let (sender, answers) = mpsc::channel();
    let mark = Arc::new(Mark::default());
    let own = mark.clone();
    let spawned = builder().spawn(move || {
        let answer = |value| drop(sender.send(Ok(value)));
        let outcome = signals::guarded(own, || catch_unwind(AssertUnwindSafe(|| work(&answer))));
        if let Err(payload) = outcome {
            drop(sender.send(Err(panic_of(payload))));
        }
    });
    spawned.map_err(|error| Crash::NotStarted(error.to_string()))?;
    loop {
        match (answers.recv_timeout(POLL), mark.signal.load(SeqCst)) {
            (Ok(answer), _) => return answer,
            (Err(RecvTimeoutError::Timeout), 0) => {}
            (Err(_), 0) => return Err(Crash::Panic("there was no answer".into())),
            (Err(_), signal) => return Err(Crash::Signal(signal)),
        }
    }
}

#[cfg(not(unix))]
mod signals {
    pub fn guarded<T>(_: std::sync::Arc<super::Mark>, work: impl FnOnce() -> T) -> T {
        work()
    }

    pub fn without_output<T>(work: impl FnOnce() -> T) -> T {
        work()
    }
}

#[cfg(unix)]
mod signals;

#[cfg(all(test, unix))]
mod tests {
    use super::*;

    #[test]
    fn work_that_aborts_gives_an_error() {
        let result = alone::<()>(|_| std::process::abort());
        assert_eq!(result, Err(Crash::Signal(libc::SIGABRT)));
    }
}
