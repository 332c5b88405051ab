//! One run of an alert's program.

use std::io::Write;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Result, bail};
use process_control::{ChildExt, Control};
use rustix::process::{Pid, Signal, kill_process_group};

/// Runs a program with `json` on its standard input. Fails unless it exits with 0 within `timeout`.
pub fn run(words: &[String], json: &str, timeout: Duration) -> Result<()> {
    let mut command = Command::new(&words[0]);
    // The program's output must not land among the rows.
    command
        .args(&words[1..])
        .stdin(Stdio::piped())
        .stdout(std::io::stderr())
        .env_remove("NOTIFY_SOCKET")
        .env_remove("WATCHDOG_USEC")
        .process_group(0);
    let mut child = command.spawn()?;
    if let Some(mut input) = child.stdin.take() {
        // An event fits in any pipe, and a program is free not to read it.
        let _ = input.write_all(format!("{json}\n").as_bytes());
    }
    // This waits without a handler for SIGCHLD, which could interrupt an lcore.
    match child.controlled().time_limit(timeout).wait()? {
        Some(status) if status.success() => Ok(()),
        Some(status) => bail!("it ended with {status}"),
        None => {
            // A child of the program that lived on could act after the next event.
            kill_process_group(Pid::from_child(&child), Signal::KILL)?;
            child.wait()?;
            bail!("it took more than {timeout:?}")
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_program_that_times_out_takes_its_children_with_it() {
        let folder = tempfile::tempdir().unwrap();
        let lock = folder.path().join("lock").display().to_string();
        // The lock is held for as long as the grandchild lives.
        let script = format!("flock {lock} sleep 60 & sleep 60");
        let words = ["sh", "-c", &script].map(String::from);
        let error = run(&words, "{}", Duration::from_millis(500)).unwrap_err();
        assert_eq!(error.to_string(), "it took more than 500ms");
        assert!(std::path::Path::new(&lock).exists());
        assert!(
            Command::new("flock").args(["-w", "10", &lock, "true"]).status().unwrap().success()
        );
    }
}
