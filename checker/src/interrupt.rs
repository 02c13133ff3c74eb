//! Ctrl-C, and the SIGTERM of a CI time-out: the first asks a long run to finish with what it has,
//! and a later one ends it.

use std::{
    sync::{
        OnceLock,
        mpsc::{self, RecvTimeoutError},
    },
    thread,
    time::{Duration, Instant},
};

static FIRST_REQUEST: OnceLock<Instant> = OnceLock::new();

/// `timeout` signals its child and then its group, so one request can come twice.
const SAME_REQUEST: Duration = Duration::from_millis(500);
/// 128 plus the number of SIGINT, as shells report it.
const KILLED_BY_CTRL_C: i32 = 130;

/// For the command line alone; a library must leave its host's signals be.
pub fn listen() {
    // Without its handler, a signal merely keeps its usual meaning.
    let _ = ctrlc::set_handler(|| request(KILLED_BY_CTRL_C));
    // ctrlc could take SIGTERM too, but only together with SIGHUP, which would defeat `nohup`.
    #[cfg(unix)]
    if let Ok(mut signals) = signal_hook::iterator::Signals::new([signal_hook::consts::SIGTERM]) {
        thread::spawn(move || signals.forever().for_each(|signal| request(128 + signal)));
    }
}

fn request(status_if_repeated: i32) {
    if FIRST_REQUEST.get_or_init(Instant::now).elapsed() > SAME_REQUEST {
        std::process::exit(status_if_repeated);
    }
}

pub fn requested() -> bool {
    FIRST_REQUEST.get().is_some()
}

/// Waits for `work`, which may hang on a pipe. After a request it gets a moment more, and is then
/// left behind.
pub fn unless_requested<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> Option<T> {
    const GRACE: Duration = Duration::from_secs(1);
    let (sender, result) = mpsc::channel();
    thread::spawn(move || drop(sender.send(work())));
    loop {
        let is_last_wait = requested();
        match result.recv_timeout(GRACE) {
            Err(RecvTimeoutError::Timeout) if !is_last_wait => {}
            outcome => return outcome.ok(),
        }
    }
}
