//! The kernel's rules and links, through iproute2's `tc` and `ip`. The operator can so repeat each step
//! by hand.

use std::collections::BTreeSet;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

const FOLDERS: [&str; 4] = ["/usr/sbin", "/sbin", "/usr/bin", "/bin"];
/// Our rules come after nearly any other, so that those still see the frames that the kernel forwards.
pub const PREFERENCE: u64 = 65000;
/// A rule of ours has this cookie, which is "vate" in ASCII, and then a byte of [`Changes`].
const COOKIE: &str = "76617465";
/// The bit of [`Changes`] which says that we have added the queueing discipline.
const ADDED_QDISC: usize = 7;

/// What was changed on an interface for its rule, a bit for each. The kernel keeps it with the rule.
#[derive(Clone, Copy, Default)]
pub struct Changes(u8);

impl Changes {
    pub fn note(&mut self, place: usize) {
        self.0 |= 1 << place;
    }

    pub fn and(self, more: Self) -> Self {
        Self(self.0 | more.0)
    }

    pub fn has(self, place: usize) -> bool {
        self.0 >> place & 1 == 1
    }
}

/// A rule of ours, which sends every frame that comes in at `from` out of `to`.
pub struct Rule {
    pub from: String,
    /// No interface has this name if it was deleted.
    pub to: String,
    pub changes: Changes,
    /// The frames that it has sent on.
    pub frames: u64,
}

#[derive(Deserialize)]
struct Qdisc {
    kind: String,
    dev: String,
}

/// Returns the interfaces that can have rules for incoming frames.
fn with_ingress() -> Result<Vec<String>> {
    let all: Vec<Qdisc> = ask("tc", &["qdisc", "show"])?;
    Ok(all
        .into_iter()
        .filter(|own| own.kind == "clsact" || own.kind == "ingress")
        .map(|own| own.dev)
        .collect())
}

fn filters_on(name: &str, direction: &str) -> Result<Vec<Value>> {
    ask("tc", &["-stats", "filter", "show", "dev", name, direction])
}

/// Returns the preferences of the rules for the interface's incoming frames, in order. Ours is left out.
pub fn preferences_of_others(name: &str) -> Result<BTreeSet<u64>> {
    let filters = filters_on(name, "ingress")?;
    let mut preferences: BTreeSet<u64> =
        filters.iter().filter_map(|filter| filter["pref"].as_u64()).collect();
    if Rule::on(name)?.is_some() {
        preferences.remove(&PREFERENCE);
    }
    Ok(preferences)
}

impl Rule {
    /// Returns our rules in this network namespace.
    pub fn all() -> Result<Vec<Self>> {
        // An interface can vanish meanwhile.
        Ok(with_ingress()?.iter().filter_map(|name| Self::on(name).ok()?).collect())
    }

    pub fn on(name: &str) -> Result<Option<Self>> {
        let ours = |filter: &Value| {
            let action = &filter["options"]["actions"][0];
            let changes = action["cookie"].as_str()?.strip_prefix(COOKIE)?;
            Some(Self {
                from: name.into(),
                to: action["to_dev"].as_str().unwrap_or_default().into(),
                changes: Changes(u8::from_str_radix(changes, 16).ok()?),
                frames: action["stats"]["packets"].as_u64().unwrap_or(0),
            })
        };
        Ok(filters_on(name, "ingress")?.iter().find_map(ours))
    }

    pub fn add(from: &str, to: &str, mut changes: Changes) -> Result<()> {
        if !with_ingress()?.iter().any(|name| name == from) {
            run("tc", &["qdisc", "add", "dev", from, "clsact"])?;
            changes.note(ADDED_QDISC);
        }
        let cookie = format!("{COOKIE}{:02x}", changes.0);
        let filter = ["filter", "add", "dev", from, "ingress", "pref", &PREFERENCE.to_string()];
        let every_frame = ["protocol", "all", "u32", "match", "u32", "0", "0"];
        let action = ["action", "mirred", "egress", "redirect", "dev", to, "cookie", &cookie];
        run("tc", &[&filter[..], &every_frame, &action].concat()).map(drop)
    }

    pub fn delete(&self) -> Result<()> {
        let name = &self.from;
        run("tc", &["filter", "delete", "dev", name, "ingress", "pref", &PREFERENCE.to_string()])?;
        if self.changes.has(ADDED_QDISC)
            && filters_on(name, "ingress")?.is_empty()
            && filters_on(name, "egress")?.is_empty()
        {
            run("tc", &["qdisc", "delete", "dev", name, "clsact"])?;
        }
        Ok(())
    }
}

/// What `ip link` says of an interface.
#[derive(Deserialize)]
pub struct Link {
    pub ifindex: u32,
    ifname: String,
    pub mtu: u32,
    /// The bridge or the bond that it is part of.
    pub master: Option<String>,
    xdp: Option<Value>,
}

impl Link {
    pub fn read(name: &str) -> Result<Self> {
        let [link] = ask("ip", &["link", "show", "dev", name])?;
        Ok(link)
    }

    /// Returns `None` if it has no XDP program, and otherwise that program's name. Only a process with
    /// CAP_SYS_ADMIN is told the name.
    pub fn program(&self) -> Option<Option<&str>> {
        self.xdp.as_ref().map(|xdp| xdp["prog"]["name"].as_str())
    }
}

/// Returns an interface's main name, which is the one that `tc` and `ip` print. `name` may be an
/// alternative one, as enp0s3 is for ens3. If there is no such interface, it is returned as it is.
pub fn main_name(name: &str) -> String {
    Link::read(name).map_or_else(|_| name.into(), |link| link.ifname)
}

/// Returns an address of this machine on the interface, or on one that lies on it, such as a VLAN.
/// Link-local addresses do not count, since every interface gets one.
pub fn address_on(name: &str) -> Result<Option<String>> {
    let all: Vec<Value> = ask("ip", &["address", "show"])?;
    // Both ends of a veth name each other as their link.
    let is_peer =
        |link: &Value| all.iter().any(|own| own["ifname"] == name && own["link"] == link["ifname"]);
    let own =
        all.iter().filter(|link| link["ifname"] == name || link["link"] == name && !is_peer(link));
    let mut addresses = own.filter_map(|link| link["addr_info"].as_array()).flatten();
    Ok(addresses
        .find(|address| address["scope"] != "link")
        .and_then(|own| Some(own["local"].as_str()?.into())))
}

pub fn detach_program(name: &str) -> Result<()> {
    // Either mode leaves a program of the other as it is.
    run("ip", &["link", "set", "dev", name, "xdp", "off"])?;
    run("ip", &["link", "set", "dev", name, "xdpgeneric", "off"]).map(drop)
}

fn ask<T: DeserializeOwned>(program: &str, arguments: &[&str]) -> Result<T> {
    let answer = run(program, &[&["-json"], arguments].concat())?;
    serde_json::from_slice(&answer)
        .with_context(|| format!("cannot read what `{program} {}` says", arguments.join(" ")))
}

fn run(program: &str, arguments: &[&str]) -> Result<Vec<u8>> {
    // With a whole path the child is made without a fork, which would stall the lcores for page faults.
    let paths = FOLDERS.map(|folder| Path::new(folder).join(program));
    let path = paths.iter().find(|path| path.exists()).unwrap_or(&paths[0]);
    let output = Command::new(path).args(arguments).output();
    let output = output
        .with_context(|| format!("cannot run {program}, which is in the package iproute2"))?;
    let why = String::from_utf8_lossy(&output.stderr);
    ensure!(
        output.status.success(),
        "`{program} {}` fails: {}",
        arguments.join(" "),
        why.trim().replace('\n', "; ")
    );
    Ok(output.stdout)
}
