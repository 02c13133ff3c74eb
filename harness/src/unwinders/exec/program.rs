//! A child process that answers each line with a line, and may do anything else instead.

use std::{
    fs::File,
    io::{self, BufRead, BufReader, Read, Write},
    process::{Child, Command, ExitStatus, Stdio},
    sync::{
        Arc, Mutex, Once,
        mpsc::{self, Receiver, RecvTimeoutError, Sender},
    },
    thread,
    time::{Duration, Instant},
};

use super::group::ProcessGroup;
use crate::{interrupt, output};

/// Keeps a program that writes without end from using up memory.
const LONGEST_LINE: u64 = 256 << 20;
/// How long a program gets to end by itself, once its input or output is closed.
const GRACE: Duration = Duration::from_millis(500);

/// How long a program gets to answer, once the run has been asked to stop.
const PATIENCE_WHEN_INTERRUPTED: Duration = Duration::from_secs(1);

/// What a program did in place of answering. Baselines hold these words.
#[derive(Debug, thiserror::Error)]
pub(super) enum Silence {
    #[error("its answer is not UTF-8")]
    NotText,
    #[error("its output cannot be read: {0}")]
    Unreadable(io::Error),
    #[error("it hung, and gave no answer in {}", humantime::format_duration(*.0))]
    Hung(Duration),
    #[error("it ended with no answer ({0})")]
    Ended(ExitStatus),
    #[error("it closed its output")]
    Closed,
    #[error("a case that it had not answered when the run was interrupted")]
    Interrupted,
}

/// Threads do the reading and writing, so that neither can block past the time limit.
pub(super) struct Program {
    child: Child,
    group: ProcessGroup,
    questions: Option<Sender<String>>,
    lines: Receiver<io::Result<Vec<u8>>>,
    log: Option<Arc<File>>,
}

impl Program {
    pub(super) fn start(
        program: &str,
        arguments: &[String],
        log: Option<Arc<File>>,
    ) -> io::Result<Self> {
        let mut command = Command::new(program);
        command
            .args(arguments)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped());
        let group = ProcessGroup::new()?;
        let mut child = group.spawn(&mut command)?;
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
            group,
            questions: Some(questions),
            lines,
            log,
        })
    }

    pub(super) fn write_line(&self, line: String) {
        self.log('>', &line);
        // A program that has closed its input shows it by not answering.
        let _ = self.questions.as_ref().map(|sender| sender.send(line));
    }

    pub(super) fn read_line(&mut self, limit: Duration) -> Result<String, Silence> {
        let line = self.wait_for_line(limit);
        match &line {
            Ok(line) => self.log('<', line),
            Err(silence) => {
                self.log('!', &silence.to_string());
                self.kill();
            }
        }
        line
    }

    fn wait_for_line(&mut self, limit: Duration) -> Result<String, Silence> {
        let started = Instant::now();
        loop {
            let left = limit.saturating_sub(started.elapsed());
            return match self.lines.recv_timeout(left.min(PATIENCE_WHEN_INTERRUPTED)) {
                Ok(Ok(line)) => String::from_utf8(line).map_err(|_| Silence::NotText),
                Ok(Err(error)) => Err(Silence::Unreadable(error)),
                Err(RecvTimeoutError::Disconnected) => {
                    Err(self.wait_briefly().map_or(Silence::Closed, Silence::Ended))
                }
                Err(_) if interrupt::requested() => Err(Silence::Interrupted),
                Err(_) if started.elapsed() >= limit => Err(Silence::Hung(limit)),
                Err(_) => continue,
            };
        }
    }

    fn log(&self, direction: char, text: &str) {
        static ONE_LINE_AT_A_TIME: Mutex<()> = Mutex::new(());
        if let Some(mut file) = self.log.as_deref() {
            let line = format!("{} {direction} {}\n", self.child.id(), text.trim_end());
            let _turn = ONE_LINE_AT_A_TIME.lock();
            if let Err(error) = file.write_all(line.as_bytes()) {
                static SAID: Once = Once::new();
                SAID.call_once(|| _ = output::complain(&format!("--exec-log: {error}")));
            }
        }
    }

    fn wait_briefly(&mut self) -> Option<ExitStatus> {
        let started = Instant::now();
        loop {
            let status = self.child.try_wait().ok()?;
            if status.is_some() || started.elapsed() > GRACE {
                return status;
            }
            thread::sleep(Duration::from_millis(2));
        }
    }

    /// Ends the program, and whatever it started.
    fn kill(&mut self) {
        self.group.kill();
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
