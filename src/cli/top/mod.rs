//! `vate top`: a live view in the terminal.

mod screen;

use std::io::IsTerminal;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::Result;
use crossbeam_channel::{Receiver, bounded};
use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, Event, KeyCode, KeyModifiers};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use super::client::Client;
use super::options::Settings;
use crate::output::http::views::Overview;
use crate::output::stdout::Unwritten;
use crate::output::{Format, Printer, Tables, stdout};
use crate::report::Row;
use crate::support::threads;
use crate::support::time::SliceLength;
use screen::Screen;

const OVERVIEW: &str = "/ui/overview";
const REDRAW: Duration = Duration::from_millis(100);

/// Shows the live view until the user quits. If standard output is not a terminal, or the format is
/// not a table, prints the latest rows once instead.
pub fn run(settings: &Settings) -> Result<()> {
    let resolved = settings.load()?.resolve();
    let client = Client::new(&resolved.http)?;
    // The appliance has applied its own report.min; --min can only narrow that.
    let least = settings.min.map_or(0, u64::from);
    let look = move |client: &Client| {
        let mut overview: Overview = client.get(OVERVIEW)?;
        overview.top.retain(|host| host.row.count >= least);
        anyhow::Ok(overview)
    };
    let overview = look(&client)?;
    if settings.format != Format::Table || !std::io::stdout().is_terminal() {
        // A script is probably reading, so print the latest rows once.
        let mut rows: Vec<Row> = client.get("/api/v1/top")?;
        let mut parameters = (*resolved.report).clone();
        parameters.slice_length = SliceLength(Duration::from_millis(overview.slice_millis));
        rows.retain(|row| row.count >= least);
        if parameters.top > 0 {
            rows = crate::report::largest(&rows, parameters.top).cloned().collect();
        }
        let style = settings.style(Tables::EachSlice);
        let mut printer = Printer::new(stdout::buffered()?, style, Arc::new(parameters));
        return Ok(printer.rows(&rows).and_then(|()| printer.finish()).map_err(Unwritten)?);
    }

    let screen = Screen::new(client.address, overview);
    let (sender, overviews) = bounded(1);
    std::thread::spawn(move || {
        let mut next = Instant::now();
        loop {
            next = Instant::now().max(next + Duration::from_secs(1));
            std::thread::sleep(next.saturating_duration_since(Instant::now()));
            let Ok(()) = sender.send(look(&client)) else { return };
        }
    });
    let mut terminal = ratatui::try_init()?;
    let result = show(&mut terminal, screen, &overviews);
    if has_terminal() {
        ratatui::restore();
        return result;
    }
    // The terminal is gone. Dropping the handle would try to restore the cursor, and there is
    // nobody left to tell that this failed.
    std::mem::forget(terminal);
    Ok(())
}

/// Returns whether standard output is still a terminal. It stops being one after a hang-up.
fn has_terminal() -> bool {
    std::io::stdout().is_terminal()
}

/// Redraws the screen and handles keys until the user quits, a signal arrives or the terminal is
/// gone.
fn show(
    terminal: &mut DefaultTerminal,
    mut screen: Screen,
    overviews: &Receiver<Result<Overview>>,
) -> Result<()> {
    // Signals only set a flag, so that the caller can still restore the terminal.
    let interrupted = Arc::new(AtomicBool::new(false));
    for signal in [SIGHUP, SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, interrupted.clone())?;
    }
    // crossterm's reader never returns once the terminal is gone, so it has a thread of its own.
    let (sender, events) = bounded(16);
    threads::spawn("keys", move || while sender.send(event::read()).is_ok() {})?;

    while !interrupted.load(Relaxed) && has_terminal() {
        overviews.try_iter().for_each(|overview| screen.update(overview));
        terminal.draw(|frame| screen.draw(frame))?;
        if let Some(Event::Key(key)) = events.recv_timeout(REDRAW).ok().transpose()? {
            match key.code {
                KeyCode::Char('q') | KeyCode::Esc => break,
                KeyCode::Char('c') if key.modifiers == KeyModifiers::CONTROL => break,
                KeyCode::Tab | KeyCode::Right => screen.turn(1),
                KeyCode::BackTab | KeyCode::Left => screen.turn(-1),
                _ => {}
            }
        }
    }
    Ok(())
}
