//! The handler that puts a crashed thread to sleep. Other threads' signals go where they went.
#![allow(unsafe_code, reason = "signals have no safe interface")]

use std::{
    cell::Cell,
    io, mem,
    os::fd::{AsFd, AsRawFd},
    ptr,
    sync::{Arc, OnceLock, atomic::Ordering::SeqCst},
};

use libc::{c_int, c_void, sigaction, siginfo_t};

use super::Mark;

const SIGNALS: [c_int; 5] = [
    libc::SIGABRT,
    libc::SIGSEGV,
    libc::SIGBUS,
    libc::SIGFPE,
    libc::SIGILL,
];

type Handler = extern "C" fn(c_int, *mut siginfo_t, *mut c_void);

static EARLIER: OnceLock<[sigaction; SIGNALS.len()]> = OnceLock::new();

thread_local! {
    // Constant and with no destructor, so that a handler may read it.
    static MARK: Cell<*const Mark> = const { Cell::new(ptr::null()) };
}

/// Runs `work`, which must not unwind. If it crashes, `mark` says so and this never returns.
pub(super) fn guarded<T>(mark: Arc<Mark>, work: impl FnOnce() -> T) -> T {
    EARLIER.get_or_init(|| SIGNALS.map(install));
    let mark = Arc::into_raw(mark);
    MARK.set(mark);
    let value = work();
    MARK.set(ptr::null());
    // SAFETY: it came from `into_raw` above, and the handler no longer sees it.
    drop(unsafe { Arc::from_raw(mark) });
    value
}

/// Installs the handler, and gives the action that it replaces.
fn install(signal: c_int) -> sigaction {
    // SAFETY: all zeros is a valid `sigaction`, and both pointers are to live ones.
    unsafe {
        let (mut action, mut earlier): (sigaction, sigaction) = mem::zeroed();
        action.sa_sigaction = handle as Handler as usize;
        action.sa_flags = libc::SA_SIGINFO | libc::SA_ONSTACK;
        libc::sigaction(signal, &action, &mut earlier);
        earlier
    }
}

extern "C" fn handle(signal: c_int, info: *mut siginfo_t, context: *mut c_void) {
    // SAFETY: `guarded` holds a reference for as long as the pointer is set.
    if let Some(mark) = unsafe { MARK.get().as_ref() } {
        mark.signal.store(signal, SeqCst);
        loop {
            // SAFETY: `pause` takes nothing, and may be called from a handler.
            unsafe { libc::pause() };
        }
    }
    let index = SIGNALS.iter().position(|&known| known == signal);
    let earlier = EARLIER.get().zip(index).map(|(all, index)| &all[index]);
    // SAFETY: a handler that was installed has the signature that its flags say, and `signal` and
    // `raise` may be called from a handler.
    unsafe {
        match earlier.filter(|a| ![libc::SIG_DFL, libc::SIG_IGN].contains(&a.sa_sigaction)) {
            Some(action) if action.sa_flags & libc::SA_SIGINFO != 0 => {
                mem::transmute::<usize, Handler>(action.sa_sigaction)(signal, info, context);
            }
            Some(action) => {
                mem::transmute::<usize, extern "C" fn(c_int)>(action.sa_sigaction)(signal);
            }
            None => {
                libc::signal(signal, libc::SIG_DFL);
                libc::raise(signal);
            }
        }
    }
}

/// Unicorn prints its last words to standard output, where they would spoil the report. So for the
/// time of `work`, what the process prints there goes to standard error.
pub(crate) fn without_output<T>(work: impl FnOnce() -> T) -> T {
    let Ok(output) = io::stdout().as_fd().try_clone_to_owned() else {
        return work();
    };
    // SAFETY: `dup2` takes no pointer, and leaves standard output open whatever happens.
    unsafe { libc::dup2(libc::STDERR_FILENO, libc::STDOUT_FILENO) };
    let value = work();
    // SAFETY: as above, and a null pointer asks `fflush` for every stream.
    unsafe {
        libc::fflush(ptr::null_mut());
        libc::dup2(output.as_raw_fd(), libc::STDOUT_FILENO);
    }
    value
}
