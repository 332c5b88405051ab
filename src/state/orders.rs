//! `FILE.orders`: the limits and releases by hand, as a JSON list.

use std::fs;
use std::io::{ErrorKind, Write};
use std::path::PathBuf;

use anyhow::{Context, Result};

use super::Parameters;
use super::file::create_private;
use super::replace::replace;
use super::restore::rename_aside;
use crate::alert::Order;
use crate::support::time::Time;

fn path_of(state: &Parameters) -> PathBuf {
    state.file.with_added_extension("orders")
}

/// Returns the orders whose time is not over. A damaged file is set aside.
pub(super) fn read(state: &Parameters) -> Result<Vec<Order>> {
    let path = path_of(state);
    let bytes = match fs::read(&path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
        bytes => bytes.with_context(|| format!("cannot read {}", path.display()))?,
    };
    match serde_json::from_slice::<Vec<Order>>(&bytes) {
        Ok(orders) => Ok(orders.into_iter().filter(|order| order.until > Time::now()).collect()),
        Err(why) => {
            let aside = rename_aside(&path)?;
            log::warn!(
                "the orders by hand are damaged, and set aside as {}: {why}",
                aside.display()
            );
            Ok(Vec::new())
        }
    }
}

pub fn save_orders(state: &Parameters, orders: &[Order]) -> Result<()> {
    let path = path_of(state);
    let draft = path.with_added_extension("new");
    let write = || {
        let mut file = create_private(&draft)?;
        file.write_all(&serde_json::to_vec(orders)?)?;
        Ok(file.sync_all()?)
    };
    replace(&path, &draft, state.folder(), write)
        .with_context(|| format!("cannot save the orders in {}", path.display()))
}
