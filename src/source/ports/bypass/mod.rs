//! The kernel's bypass: a `tc` rule on each interface of a pair, which sends every frame out of the
//! other. The rules outlive the process. docs/bypass.md explains them.
//!
//! XDP sees a frame before `tc` does. So while vate has a socket on a queue, the frame goes there and
//! not to the rule, and no frame ever takes both ways.

mod iproute;
pub mod last;
mod running;
mod xdp;

use std::fs;

use anyhow::{Result, bail, ensure};
use dpdk::{Interface, Setting};

use iproute::{Changes, Link, PREFERENCE, Rule, main_name, preferences_of_others};
pub use running::{Bypass, TakenOver};
pub use xdp::{lack_for_xdp, path_of_program, queues_of};

/// Two interfaces that are joined.
pub type Pair = [String; 2];

/// What an interface needs on both paths. Frames for other addresses must come in, merged frames are not
/// the frames that were sent, and XDP does not see a tag that the NIC has stripped.
const SETTINGS: [(Setting, bool); 4] = [
    (Setting::Promiscuous, true),
    (Setting::Gro, false),
    (Setting::Lro, false),
    (Setting::VlanStripping, false),
];

/// Joins each pair, unless it is joined. A pair that fails does not keep the others apart. Returns whether
/// a rule was added.
pub fn set_up(pairs: &[Pair]) -> Result<bool> {
    let outcomes: Vec<Result<bool>> = pairs.iter().map(join).collect();
    outcomes.into_iter().try_fold(false, |any, has_added| Ok(any | has_added?))
}

/// Joins a pair, and takes away any other bypass from or to its interfaces. Returns whether a rule was added.
fn join(pair: &Pair) -> Result<bool> {
    let names = pair.each_ref().map(|name| main_name(name));
    for name in &names {
        Interface::find(name)?;
        require_free(name)?;
        ensure!(
            !has_packet_socket_of_vate(name),
            "a vate without dpdk.bypass runs on {name}; stop it first, or frames would double"
        );
    }
    let (own, of_others): (Vec<Rule>, _) =
        rules_touching(Some(&names))?.into_iter().partition(|rule| names.contains(&rule.from));
    of_others.iter().try_for_each(remove)?;

    let mut has_added = false;
    let [one, other] = &names;
    for (from, to) in [(one, other), (other, one)] {
        let mut changes = prepare(from)?;
        match own.iter().find(|rule| rule.from == *from) {
            Some(rule) if rule.to == *to => continue,
            // The interface had another partner. What was changed for that rule stays changed for this one.
            Some(stale) => {
                stale.delete()?;
                changes = changes.and(stale.changes);
            }
            None => {}
        }
        Rule::add(from, to, changes)?;
        has_added = true;
    }
    Ok(has_added)
}

/// Takes away the bypass from and to these interfaces, or with `None` all. Returns the interfaces that had one.
pub fn take_away(names: Option<&[String]>) -> Result<Vec<String>> {
    let names: Option<Vec<String>> =
        names.map(|names| names.iter().map(|name| main_name(name)).collect());
    let rules = rules_touching(names.as_deref())?;
    rules.iter().try_for_each(remove)?;
    Ok(rules.into_iter().map(|rule| rule.from).collect())
}

/// Takes away the XDP program that a vate which was killed has left on the interface. That of a vate which
/// runs stays.
pub fn clear_program(name: &str) -> Result<()> {
    if running::lock(name).is_ok() && Link::read(name)?.program() == Some(Some(xdp::PROGRAM_NAME)) {
        iproute::detach_program(name)?;
    }
    Ok(())
}

/// Fails if a vate with a bypass runs on one of the interfaces. A run without a bypass would take that one's
/// rules away.
pub fn require_no_other_run(names: &[String]) -> Result<()> {
    names.iter().try_for_each(|name| running::lock(name).map(drop))
}

/// Returns a warning if the operator's own `tc` rules on the interface come before the bypass.
pub fn warning_of_earlier_rules(name: &str) -> Option<String> {
    let first = *preferences_of_others(name).ok()?.first()?;
    (first < PREFERENCE).then(|| {
        format!(
            "the tc rule of preference {first} on {name} comes before the bypass; while vate is down, a frame that it matches is lost unless it ends in `continue`"
        )
    })
}

/// Fails if the interface has no room for our rule, or if the machine itself uses it. A bypass would take all
/// its frames away.
pub fn require_free(name: &str) -> Result<()> {
    let name = &main_name(name);
    ensure!(
        !preferences_of_others(name)?.contains(&PREFERENCE),
        "another tc rule on {name} has the preference {PREFERENCE}, which the bypass needs"
    );
    let link = Link::read(name)?;
    if let Some(master) = &link.master {
        bail!(
            "the interface {name} is part of {master}, which a bypass would cut off; run: ip link set dev {name} nomaster"
        );
    }
    if let Some(address) = iproute::address_on(name)? {
        bail!(
            "the interface {name} carries this machine's address {address}, which a bypass would cut off; name another port, or remove the address"
        );
    }
    Ok(())
}

fn rules_touching(names: Option<&[String]>) -> Result<Vec<Rule>> {
    let touches = |rule: &Rule| {
        names.is_none_or(|names| names.contains(&rule.from) || names.contains(&rule.to))
    };
    Ok(Rule::all()?.into_iter().filter(touches).collect())
}

/// Brings the interface up with the [`SETTINGS`], and returns which of those it has changed.
fn prepare(name: &str) -> Result<Changes> {
    let interface = Interface::find(name)?;
    let mut changes = Changes::default();
    for (place, (setting, on)) in SETTINGS.into_iter().enumerate() {
        if interface.is(setting) != on {
            match interface.set_for_good(setting, on) {
                Ok(()) => changes.note(place),
                Err(error) => log::warn!("{error}"),
            }
        }
    }
    interface.set_for_good(Setting::Enabled, true)?;
    Ok(changes)
}

/// Removes a rule, and undoes the settings that came with it unless they are in use.
fn remove(rule: &Rule) -> Result<()> {
    rule.delete()?;
    let interface = Interface::find(&rule.from)?;
    if running::lock(&rule.from).is_err() {
        // A vate runs on the interface, and its sockets need the settings too.
        return Ok(());
    }
    for (place, (setting, on)) in SETTINGS.into_iter().enumerate() {
        if rule.changes.has(place) {
            interface.set_for_good(setting, !on)?;
        }
    }
    Ok(())
}

/// Returns whether another vate sends on this interface through net_af_packet, which sees frames beside
/// the rules.
fn has_packet_socket_of_vate(name: &str) -> bool {
    const INTERFACE_COLUMN: usize = 4;
    let Ok(Link { ifindex, .. }) = Link::read(name) else { return false };
    let table = fs::read_to_string("/proc/net/packet").unwrap_or_default();
    let rows = table.lines().map(|line| line.split_whitespace().collect::<Vec<_>>());
    let on_it = rows.filter(|row| row.get(INTERFACE_COLUMN) == Some(&&*ifindex.to_string()));
    let sockets: Vec<String> =
        on_it.filter_map(|row| Some(format!("socket:[{}]", row.last()?))).collect();

    let entries = |folder: &std::path::Path| fs::read_dir(folder).into_iter().flatten().flatten();
    let mut vates = entries("/proc".as_ref()).map(|entry| entry.path()).filter(|process| {
        !sockets.is_empty() && fs::read(process.join("comm")).is_ok_and(|own| own == b"vate\n")
    });
    vates.any(|process| {
        let mut open =
            entries(&process.join("fd")).filter_map(|entry| fs::read_link(entry.path()).ok());
        open.any(|target| sockets.iter().any(|socket| target == **socket))
    })
}
