//! A child process that answers each line with a line, and may do anything else instead.

use std::{
    io::{self, BufRead, BufReader, Read, Write},
    process::{Child, Command, Stdio},
    sync::mpsc::{self, Receiver, RecvTimeoutError, Sender},
    thread,
    time::{Duration, Instant},
};

/// Keeps a program that writes without end from using up memory.
const LONGEST_LINE: u64 = 256 << 20;
/// How long a program gets to end by itself, once its input or output is closed.
const GRACE: Duration = Duration::from_millis(500);

/// Threads do the reading and writing, so that neither can block past the time limit.
pub(super) struct Program {
    child: Child,
    questions: Option<Sender<String>>,
    lines: Receiver<io::Result<Vec<u8>>>,
}

impl Program {
    pub(super) fn start(program: &str, arguments: &[String]) -> io::Result<Self> {
        let mut command = Command::new(program);
        command
            .args(arguments)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped());
        // In a group of its own it does not take the user's Ctrl-C, which would count as a crash.
        #[cfg(unix)]
        std::os::unix::process::CommandExt::process_group(&mut command, 0);
        let mut child = command.spawn()?;
        let pipes = child.stdin.take().zip(child.stdout.take());
        let (mut input, output) = pipes.ok_or(io::ErrorKind::BrokenPipe)?;
        let (questions, to_write) = mpsc::channel::<String>();
        thread::spawn(move || {
            to_write
                .iter()
                .try_for_each(|line| input.write_all(line.as_bytes()))
        });
        let (read, lines) = mpsc::sync_channel(0);
        thread::spawn(move || {
            let mut output = BufReader::new(output);
            loop {
                let mut line = Vec::new();
                let length = (&mut output)
                    .take(LONGEST_LINE)
                    .read_until(b'\n', &mut line);
                if matches!(length, Ok(0)) || read.send(length.map(|_| line)).is_err() {
                    break;
                }
            }
        });
        Ok(Self {
            child,
            questions: Some(questions),
            lines,
        })
    }

    pub(super) fn write_line(&self, line: String) {
        // A program that has closed its input shows it by not answering.
        let _ = self.questions.as_ref().map(|sender| sender.send(line));
    }

    /// The error says what the program did instead.
    pub(super) fn read_line(&mut self, limit: Duration) -> Result<String, String> {
        match self.lines.recv_timeout(limit) {
            Ok(Ok(line)) => String::from_utf8(line).map_err(|_| "its answer is not UTF-8".into()),
            Ok(Err(error)) => Err(format!("its output cannot be read: {error}")),
            Err(RecvTimeoutError::Timeout) => {
                self.kill();
                Err(format!(
                    "it hung, and gave no answer in {}",
                    humantime::format_duration(limit)
                ))
            }
            Err(RecvTimeoutError::Disconnected) => Err(match self.wait_briefly() {
                Some(status) => format!("it ended with no answer ({status})"),
                None => "it closed its output".to_owned(),
            }),
        }
    }

    fn wait_briefly(&mut self) -> Option<std::process::ExitStatus> {
        let started = Instant::now();
        loop {
            let status = self.child.try_wait().ok()?;
            if status.is_some() || started.elapsed() > GRACE {
                return status;
            }
            thread::sleep(Duration::from_millis(2));
        }
    }

    /// Ends the program, and whatever it started: a wrapper script's child is the one that hangs.
    fn kill(&mut self) {
        if !matches!(self.child.try_wait(), Ok(None)) {
            return;
        }
        #[cfg(unix)]
        if let Ok(group) = libc::pid_t::try_from(self.child.id()) {
            #[expect(unsafe_code, reason = "std cannot signal a process group")]
            // SAFETY: it takes no pointer. The child is not yet reaped, so the group is still its.
            unsafe {
                libc::killpg(group, libc::SIGKILL);
            }
        }
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

impl Drop for Program {
    fn drop(&mut self) {
        self.questions = None;
        self.wait_briefly();
        self.kill();
    }
}
