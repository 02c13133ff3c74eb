//! Runs work in a child process. Keystone and Unicorn end their process on some input, and what a
//! person wrote can be such input.

#![expect(unsafe_code, reason = "the standard library cannot fork")]

use std::{
    fs::File,
    io::{self, Read, Write},
    os::fd::AsRawFd,
    time::Duration,
};

/// No child lives longer, in seconds.
pub(crate) const SECONDS: u32 = 10;

/// What a child may use.
#[derive(Clone, Copy)]
pub(crate) struct Budget {
    /// Of the processor.
    pub time: Duration,
    /// In bytes of address space, beyond what the process has already.
    pub memory: u64,
}

pub(crate) enum Ending {
    Answered(Vec<u8>),
    /// It aborted or faulted.
    Crashed,
    /// It panicked, or used up its time.
    Stopped,
}

/// What `work` gives in a copy of this process, which prints nothing.
pub(crate) fn run(budget: Budget, work: impl FnOnce() -> Vec<u8>) -> io::Result<Ending> {
    let (mut reader, mut writer) = io::pipe()?;
    let silence = File::options().write(true).open("/dev/null")?;
    let limit = address_space().map(|used| used.saturating_add(budget.memory));
    // SAFETY: the child only allocates, which glibc keeps usable across a fork, and runs a library,
    // and it leaves by `_exit`. Should another thread have held a lock, the alarm ends the child.
    let child = unsafe { libc::fork() };
    if child == 0 {
        // SAFETY: plain system calls on values that live through them. Zeros are a valid timer.
        unsafe {
            let cap = |resource, bytes| {
                libc::setrlimit(
                    resource,
                    &libc::rlimit {
                        rlim_cur: bytes,
                        rlim_max: bytes,
                    },
                )
            };
            cap(libc::RLIMIT_CORE, 0);
            limit.map(|bytes| cap(libc::RLIMIT_AS, bytes));
            libc::alarm(SECONDS);
            let mut timer: libc::itimerval = std::mem::zeroed();
            timer.it_value.tv_sec = budget.time.as_secs() as _;
            timer.it_value.tv_usec = budget.time.subsec_micros() as _;
            libc::setitimer(libc::ITIMER_VIRTUAL, &timer, std::ptr::null_mut());
            libc::dup2(silence.as_raw_fd(), libc::STDOUT_FILENO);
            libc::dup2(silence.as_raw_fd(), libc::STDERR_FILENO);
            let answer = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
            let sent = answer.is_ok_and(|answer| writer.write_all(&answer).is_ok());
            libc::_exit(i32::from(!sent));
        }
    }
    if child < 0 {
        return Err(io::Error::last_os_error());
    }
    drop(writer);
    let mut answer = Vec::new();
    let read = reader.read_to_end(&mut answer);
    let mut status = 0;
    // SAFETY: `child` is ours, and `status` outlives the call.
    let reaped = unsafe { libc::waitpid(child, &raw mut status, 0) };
    read?;
    let faults = [
        libc::SIGABRT,
        libc::SIGSEGV,
        libc::SIGBUS,
        libc::SIGFPE,
        libc::SIGILL,
    ];
    Ok(match status {
        _ if reaped != child => Ending::Stopped,
        0 => Ending::Answered(answer),
        _ if libc::WIFSIGNALED(status) && faults.contains(&libc::WTERMSIG(status)) => {
            Ending::Crashed
        }
        _ => Ending::Stopped,
    })
}

/// The bytes of address space in use, where the system tells.
fn address_space() -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let size = status
        .lines()
        .find_map(|line| line.strip_prefix("VmSize:"))?;
    Some(size.split_whitespace().next()?.parse::<u64>().ok()? << 10)
}
