//! Ctrl-C: the first one asks a long run to finish with what it has, and the second ends it.

use std::sync::atomic::{AtomicBool, Ordering};

static REQUESTED: AtomicBool = AtomicBool::new(false);

/// 128 plus the number of SIGINT, as shells report it.
const KILLED_BY_CTRL_C: i32 = 130;

/// For the command line alone; a library must leave its host's signals be.
pub fn listen() {
    // Without the handler, Ctrl-C merely keeps its usual meaning.
    let _ = ctrlc::set_handler(|| {
        if REQUESTED.swap(true, Ordering::Relaxed) {
            std::process::exit(KILLED_BY_CTRL_C);
        }
    });
}

pub fn requested() -> bool {
    REQUESTED.load(Ordering::Relaxed)
}
