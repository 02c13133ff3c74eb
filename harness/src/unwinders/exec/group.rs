//! A process group that cannot outlive its owner, so that nothing which an `exec:` program starts
//! is left running.
//!
//! The harness may be killed with no chance to clean up. So the group's leader is a shell that
//! waits for a pipe from the harness to close, and then kills the group, itself included.

use std::{
    io,
    os::unix::process::CommandExt,
    process::{Child, Command, Stdio},
};

/// It ignores the signals that a program's own `kill 0` would send it.
const LEADER: &str = "trap '' HUP INT TERM; read -r _; kill -s KILL 0";

pub(super) struct ProcessGroup {
    leader: Child,
}

impl ProcessGroup {
    pub(super) fn new() -> io::Result<Self> {
        let mut shell = Command::new("/bin/sh");
        shell.args(["-c", LEADER]).process_group(0);
        let shell = shell.stdin(Stdio::piped());
        let leader = shell.stdout(Stdio::null()).stderr(Stdio::null()).spawn()?;
        Ok(Self { leader })
    }

    /// In this group the program does not take the user's Ctrl-C, which would count as a crash.
    pub(super) fn spawn(&self, command: &mut Command) -> io::Result<Child> {
        let group = self.leader.id().try_into().map_err(io::Error::other)?;
        command.process_group(group).spawn()
    }

    pub(super) fn kill(&mut self) {
        // `wait` closes the leader's input first.
        let _ = self.leader.wait();
    }
}

impl Drop for ProcessGroup {
    fn drop(&mut self) {
        self.kill();
    }
}
