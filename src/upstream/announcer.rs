//! Keeps ExaBGP's routes equal to the wanted ones, by telling it the difference.
//!
//! ExaBGP restarts a process that ends, and keeps that process's routes. So the routes are noted in a
//! file, from which the next process learns what it must withdraw. It then touches no route of anyone
//! else's, as clearing ExaBGP's table would.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io::{self, BufReader, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::Result;
use rustix::process::geteuid;

use super::exabgp::words_for;
use super::route::Route;
use super::{Upstream, Wanted};
use crate::dataplane::Network;

/// Routes, each with the words by which it was announced.
type Routes = BTreeMap<Route, String>;

pub struct Announcer<W> {
    exabgp: W,
    announced: Routes,
    /// The sentences about what is left out that have been logged, and still hold.
    left_out: BTreeSet<String>,
    note: PathBuf,
    /// Whether all routes are to be announced again, since ExaBGP may lack some.
    is_in_doubt: bool,
}

impl<W: Write> Announcer<W> {
    /// `note` is the file that an earlier process may have left.
    pub fn new(exabgp: W, note: PathBuf) -> Self {
        let announced = read_note(&note).unwrap_or_default();
        Self { exabgp, announced, left_out: BTreeSet::new(), note, is_in_doubt: true }
    }

    /// Has the next [`Self::follow`] announce every route again. ExaBGP sends on only what is new to it.
    pub fn doubt(&mut self) {
        self.is_in_doubt = true;
    }

    /// Withdraws and announces routes until they are the `wanted` ones. Whoever has answered over HTTP
    /// is not trusted with the bounds, so each route is checked against `network` here too.
    pub fn follow(
        &mut self,
        wanted: Wanted,
        network: &Network,
        upstream: &Upstream,
    ) -> io::Result<()> {
        let Wanted { routes, mut left_out } = wanted;
        let mut new = Routes::new();
        for route in routes {
            match route.objection(network) {
                Some(why) => _ = left_out.insert(format!("{route} is not announced: {why}")),
                None => _ = new.insert(route.clone(), words_for(&route, upstream)),
            }
        }
        left_out
            .difference(&self.left_out)
            .for_each(|sentence| log::warn!("{}", sentence.escape_debug()));
        self.left_out = left_out;

        // Withdrawals come first, so that the upstream never has more routes than the most. The note
        // comes between, so that it has every route that may be announced.
        for (route, words) in self.announced.iter().filter(|(route, _)| !new.contains_key(route)) {
            log::info!("withdrawing {route}");
            writeln!(self.exabgp, "withdraw {words}")?;
        }
        self.exabgp.flush()?;
        if new != self.announced
            && let Err(error) = write_note(&self.note, &new)
        {
            let path = self.note.display();
            log::warn!(
                "cannot write {path}, so routes could outlast a crash of this process: {error}"
            );
        }
        let repeats = std::mem::take(&mut self.is_in_doubt);
        for (route, words) in &new {
            let is_new = self.announced.get(route) != Some(words);
            if is_new {
                log::info!("announcing {route}");
            }
            if is_new || repeats {
                writeln!(self.exabgp, "announce {words}")?;
            }
        }
        self.announced = new;
        self.exabgp.flush()
    }
}

/// Returns `None` if there is no note, or if it is another user's: the folder may be open to all.
fn read_note(path: &Path) -> Option<Routes> {
    path.symlink_metadata().ok().filter(|own| own.is_file() && own.uid() == geteuid().as_raw())?;
    let routes: Vec<(Route, String)> =
        serde_json::from_reader(BufReader::new(File::open(path).ok()?)).ok()?;
    Some(routes.into_iter().collect())
}

fn write_note(path: &Path, routes: &Routes) -> Result<()> {
    if routes.is_empty() {
        return Ok(fs::remove_file(path)?);
    }
    let mut draft = tempfile::NamedTempFile::new_in(path.parent().unwrap_or(path))?;
    draft.write_all(&serde_json::to_vec(&routes.iter().collect::<Vec<_>>())?)?;
    draft.persist(path)?;
    Ok(())
}
