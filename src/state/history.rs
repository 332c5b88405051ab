//! `FILE.history`: the end event of each alert, as a line of JSON, oldest first.

use std::fs::File;
use std::io::{BufRead, BufReader, BufWriter, ErrorKind, Write};
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result};

use super::Parameters;
use super::file::create_private;
use super::replace::replace;
use crate::alert::{Event, History};
use crate::support::words::plural;

/// New lines are appended. With this many, the file is written anew from the history.
const MOST_LINES: usize = 2 * History::MOST;

pub struct HistoryFile {
    path: PathBuf,
    folder: PathBuf,
    /// How many of the ends since the start are in the file.
    saved: u64,
    /// `None` if the file may end within a line, so that nothing can be appended.
    lines: Option<usize>,
}

impl HistoryFile {
    pub fn new(state: &Parameters) -> Self {
        let path = state.file.with_added_extension("history");
        Self { path, folder: state.folder().into(), saved: 0, lines: None }
    }

    /// Returns the ends in the file. A line that is damaged, as by a crash, is passed over.
    pub fn read(&mut self) -> Result<Vec<Event>> {
        let unreadable = || format!("cannot read {}", self.path.display());
        let mut file = match File::open(&self.path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
            file => BufReader::new(file.with_context(unreadable)?),
        };
        let mut ends = Vec::new();
        let mut damaged = 0;
        let mut line = Vec::new();
        while file.read_until(b'\n', &mut line).with_context(unreadable)? > 0 {
            match serde_json::from_slice(&line) {
                Ok(end) if line.ends_with(b"\n") => ends.push(end),
                _ => damaged += 1,
            }
            line.clear();
        }
        if damaged > 0 {
            log::warn!(
                "{} has {}, passed over",
                self.path.display(),
                plural(damaged, "damaged line")
            );
        }
        self.lines = (damaged == 0).then_some(ends.len());
        Ok(ends)
    }

    /// Adds the ends that the file lacks.
    pub fn save(&mut self, history: &History) -> Result<()> {
        let (added, new) = history.after(Some(self.saved));
        if new.is_empty() {
            return Ok(());
        }
        let lines =
            self.lines.take().map(|lines| lines + new.len()).filter(|&all| all < MOST_LINES);
        let appended = lines.filter(|_| self.append(&new).is_ok());
        let (added, lines) = match appended {
            Some(lines) => (added, lines),
            None => self.write_anew(history)?,
        };
        self.saved = added;
        self.lines = Some(lines);
        Ok(())
    }

    fn append(&self, ends: &[Arc<Event>]) -> Result<()> {
        write_lines(File::options().append(true).open(&self.path)?, ends)
    }

    /// Returns how many ends have been added since the start, and how many lines it has written.
    fn write_anew(&self, history: &History) -> Result<(u64, usize)> {
        let (added, all) = history.after(None);
        let draft = self.path.with_added_extension("new");
        replace(&self.path, &draft, &self.folder, || write_lines(create_private(&draft)?, &all))
            .with_context(|| format!("cannot save the ended alerts in {}", self.path.display()))?;
        Ok((added, all.len()))
    }
}

fn write_lines(file: File, ends: &[Arc<Event>]) -> Result<()> {
    let mut file = BufWriter::new(file);
    for end in ends {
        serde_json::to_writer(&mut file, end)?;
        file.write_all(b"\n")?;
    }
    Ok(file.into_inner()?.sync_all()?)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::alert::delivery::trial_events;
    use crate::config::Config;

    #[test]
    fn the_last_ten_thousand_outlast_restarts_and_a_torn_line_in_a_file_of_bounded_length() {
        let folder = tempfile::tempdir().unwrap();
        let file = format!("state.file={}/state", folder.path().display());
        let resolved = Config::with(&[&file, "alert=[{name='a',above=1}]"]).unwrap().resolve();
        let [_, end] = trial_events(&resolved.report.alerts.rules[0]);
        let restart = || {
            let (mut file, history) =
                (HistoryFile::new(resolved.state.as_ref().unwrap()), History::default());
            history.restore(file.read().unwrap());
            (file, history)
        };
        for run in 0..5 {
            let (mut file, history) = restart();
            for id in 7000 * run..7000 * (run + 1) {
                history.add(Event { id: id.to_string().into(), evidence: None, ..end.clone() });
                if id % 1000 == 999 {
                    file.save(&history).unwrap();
                }
            }
            assert!(std::fs::read_to_string(&file.path).unwrap().lines().count() < MOST_LINES);
            if run == 3 {
                File::options().append(true).open(&file.path).unwrap().write_all(b"{\"ti").unwrap();
            }
        }
        let ids =
            restart().1.newest(usize::MAX).into_iter().map(|end| end.id.parse::<u32>().unwrap());
        assert!(ids.eq((25_000..35_000).rev()));
    }
}
