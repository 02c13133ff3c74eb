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
        atomic::{AtomicI32, AtomicUsize, Ordering::SeqCst},
        mpsc::{self, RecvTimeoutError, Sender},
    },
    thread::{self, Scope},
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
    job: AtomicUsize,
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

/// Numbered jobs for several threads, each with a worker of its own.
pub(crate) struct Pool<'a, T> {
    jobs: usize,
    next: AtomicUsize,
    start_worker: &'a (dyn Fn() -> Result<Worker<'a, T>, String> + Sync),
}

pub(crate) type Worker<'a, T> = Box<dyn FnMut(usize) -> T + 'a>;
type Done<T> = (usize, Result<T, Crash>);

impl<'a, T: Send> Pool<'a, T> {
    /// Each sleeping thread keeps an emulator, so there can be only so many.
    const MOST_SLEEPERS: usize = 64;

    pub fn new(
        jobs: usize,
        start_worker: &'a (dyn Fn() -> Result<Worker<'a, T>, String> + Sync),
    ) -> Self {
        let next = AtomicUsize::new(0);
        Self {
            jobs,
            next,
            start_worker,
        }
    }

    /// The result of each job, in order. After a [`Crash::Signal`], `scope` never ends.
    pub fn run<'scope>(
        &'scope self,
        scope: &'scope Scope<'scope, '_>,
        threads: usize,
    ) -> Vec<Result<T, Crash>> {
        let (sender, done) = mpsc::channel();
        let (mut marks, mut sleepers) = (Vec::<Arc<Mark>>::new(), 0);
        let mut results = Vec::new();
        while results.len() < self.jobs {
            while marks.len() < threads.clamp(1, self.jobs) && self.next.load(SeqCst) < self.jobs {
                match self.spawn(scope, &sender, sleepers) {
                    Ok(mark) => marks.push(mark),
                    Err(why) if marks.is_empty() => {
                        let rest = std::iter::from_fn(|| self.take());
                        results.extend(rest.map(|job| (job, Err(Crash::NotStarted(why.clone())))));
                    }
                    Err(_) => break,
                }
            }
            results.extend(done.recv_timeout(POLL));
            for mark in marks.extract_if(.., |mark| mark.signal.load(SeqCst) != 0) {
                let crash = Crash::Signal(mark.signal.load(SeqCst));
                match mark.job.load(SeqCst) {
                    Self::IDLE => {}
                    job => results.push((job, Err(crash))),
                }
                sleepers += 1;
            }
        }
        results.sort_by_key(|(job, _)| *job);
        results.into_iter().map(|(_, result)| result).collect()
    }

    const IDLE: usize = usize::MAX;

    fn take(&self) -> Option<usize> {
        Some(self.next.fetch_add(1, SeqCst)).filter(|&job| job < self.jobs)
    }

    fn spawn<'scope>(
        &'scope self,
        scope: &'scope Scope<'scope, '_>,
        sender: &Sender<Done<T>>,
        sleepers: usize,
    ) -> Result<Arc<Mark>, String> {
        if sleepers >= Self::MOST_SLEEPERS {
            return Err(format!("it had crashed {sleepers} times in this file"));
        }
        let mark = Arc::new(Mark::default());
        mark.job.store(Self::IDLE, SeqCst);
        let (own, sender) = (mark.clone(), sender.clone());
        let work = move || signals::guarded(own.clone(), || self.work(&own, &sender));
        let spawned = builder().spawn_scoped(scope, work);
        spawned.map(|_| mark).map_err(|error| error.to_string())
    }

    fn work(&self, mark: &Mark, sender: &Sender<Done<T>>) {
        let mut worker = None;
        while let Some(job) = self.take() {
            mark.job.store(job, SeqCst);
            // A worker that panics is dropped, since it may be in any state.
            let result = catch_unwind(AssertUnwindSafe(|| {
                let ready = worker.take().map_or_else(self.start_worker, Ok);
                let mut ready = ready.map_err(Crash::NotStarted)?;
                let value = ready(job);
                worker = Some(ready);
                Ok(value)
            }));
            mark.job.store(Self::IDLE, SeqCst);
            drop(sender.send((job, result.unwrap_or_else(|payload| Err(panic_of(payload))))));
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
    fn a_crash_costs_its_own_job_alone() {
        let results = alone(|answer| {
            let start = || -> Result<Worker<'_, usize>, String> {
                Ok(Box::new(|job| match job {
                    1 => std::process::abort(),
                    2 => panic!("no luck"),
                    _ => 10 * job,
                }))
            };
            let pool = Pool::new(4, &start);
            thread::scope(|scope| answer(pool.run(scope, 1)));
        });
        let (aborted, panicked) = (Crash::Signal(libc::SIGABRT), Crash::Panic("no luck".into()));
        assert_eq!(
            results,
            Ok(vec![Ok(0), Err(aborted), Err(panicked), Ok(30)])
        );
    }

    #[test]
    fn work_that_aborts_gives_an_error() {
        let result = alone::<()>(|_| std::process::abort());
        assert_eq!(result, Err(Crash::Signal(libc::SIGABRT)));
    }
}
