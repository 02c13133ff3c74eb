//! Runs Keystone in a child process. It ends its process on some immediates that are out of range,
//! and a directive can make it loop or take all memory.

#![expect(
    unsafe_code,
    reason = "this module is the edge of the Keystone library"
)]

use std::{
    fs::File,
    io::{self, Read, Write},
    os::fd::AsRawFd,
    time::Duration,
};

use winunwind_generators::Assembler;
use winunwind_model::{Arch, Subject};

const SECONDS: u32 = 10;
/// The processor time that any text gets, and what each of its bytes adds. Keystone needs a tenth.
const LEAST_TIME: Duration = Duration::from_millis(60);
const TIME_PER_BYTE: Duration = Duration::from_micros(5);
/// These give any number of bytes from a short text, and so get all of [`SECONDS`].
const BULK_DIRECTIVES: [&str; 8] = [
    ".fill", ".space", ".skip", ".zero", ".org", ".rep", ".irp", "align",
];
const MEMORY_BUDGET: u64 = 1 << 30;

/// The first byte of the child's answer.
const ASSEMBLED: u8 = 1;
const REFUSED: u8 = 2;

pub(super) fn assemble(arch: Arch, text: &str, address: u64) -> Result<Vec<u8>, String> {
    // Made before the fork, so that the child never copies Keystone while another thread sets it up.
    let mut assembler = Assembler::new();
    let lower = text.to_ascii_lowercase();
    let time = match BULK_DIRECTIVES.iter().any(|name| lower.contains(name)) {
        true => Duration::from_secs(SECONDS.into()),
        false => LEAST_TIME + TIME_PER_BYTE * text.len() as u32,
    };
    let answer = in_child(time, || match assembler.assemble(arch, text, address) {
        Ok(bytes) if bytes.len() > 2 * Subject::MAX_IMAGE_SIZE as usize => {
            [&[REFUSED], &b"it gives more bytes than an image holds"[..]].concat()
        }
        Ok(bytes) => [&[ASSEMBLED], &bytes[..]].concat(),
        Err(error) => [&[REFUSED], error.reason.as_bytes()].concat(),
    });
    let answer = answer.map_err(|error| format!("the assembler could not be started: {error}"))?;
    match answer.as_deref() {
        Some([ASSEMBLED, bytes @ ..]) => Ok(bytes.to_vec()),
        Some([REFUSED, reason @ ..]) if reason != b"Unknown error" => {
            Err(String::from_utf8_lossy(reason).into_owned())
        }
        _ => {
            Err("Keystone fails on it and does not say why; an operand may be out of range, or in a form that it lacks".into())
        }
    }
}

/// What `work` gives in a copy of this process, or `None` if that dies or computes for over `time`.
fn in_child(time: Duration, work: impl FnOnce() -> Vec<u8>) -> io::Result<Option<Vec<u8>>> {
    let (mut reader, mut writer) = io::pipe()?;
    let silence = File::options().write(true).open("/dev/null")?;
    let limit = address_space().map(|used| used + MEMORY_BUDGET);
    // SAFETY: the child only allocates, which glibc keeps usable across a fork, and runs Keystone,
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
            timer.it_value.tv_sec = time.as_secs() as _;
            timer.it_value.tv_usec = time.subsec_micros() as _;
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
    Ok((reaped == child && status == 0).then_some(answer))
}

/// The bytes of address space in use, where the system tells.
fn address_space() -> Option<u64> {
    let status = std::fs::read_to_string("/proc/self/status").ok()?;
    let size = status
        .lines()
        .find_map(|line| line.strip_prefix("VmSize:"))?;
    Some(size.split_whitespace().next()?.parse::<u64>().ok()? << 10)
}
