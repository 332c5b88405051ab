//! The ranges of values, and the rules that tie keys together.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::time::Duration;

use sketch::{MAX_MEASURES, MAX_TIERS, MAX_WINDOWS, Parameters};

use super::{Alert, Config};
use crate::alert::MOST_LIMIT;
use crate::cluster::Cluster;
use crate::dataplane::Side;
use crate::engine::{CounterKind, EngineKind};
use crate::source::ports;
use crate::source::ports::Mode;
use crate::support::values::{Lengths, Span};

const MILLISECOND: Span = Span(Duration::from_millis(1));
const DAY: Span = Span(Duration::from_secs(86_400));

/// What is wrong with one key. `message` is worded to follow the key's name, as in "is 0; it must
/// be from 1 to 32767".
pub struct Fault {
    pub key: String,
    pub message: String,
    /// The least and the most that the value may be, if the fault is that it lies outside them.
    pub range: Option<(String, String)>,
}

type Checked = Result<(), Fault>;

/// Fails with `message` about `key`, unless `holds` is true.
fn require(holds: bool, key: &str, message: impl Display) -> Checked {
    if holds {
        Ok(())
    } else {
        Err(Fault { key: key.into(), message: message.to_string(), range: None })
    }
}

fn within<T: PartialOrd + Display>(key: &str, value: T, range: RangeInclusive<T>) -> Checked {
    let low = range.start();
    let high = range.end();
    let message = format_args!("is {value}; it must be from {low} to {high}");
    require(range.contains(&value), key, message)
        .map_err(|fault| Fault { range: Some((low.to_string(), high.to_string())), ..fault })
}

/// Fails if a value occurs twice. The length is capped first, because the search is quadratic.
fn distinct<T: PartialEq + Display>(key: &str, values: &[T]) -> Checked {
    require(values.len() <= 1024, key, "has more than 1024 entries, the limit")?;
    values.iter().enumerate().try_for_each(|(index, value)| {
        let message = format_args!("has {value} twice; name each once");
        require(!values[..index].contains(value), key, message)
    })
}

/// Checks that a name has from 1 to 128 characters, and differs from the `earlier` names.
fn name<'a>(key: &str, name: &str, mut earlier: impl Iterator<Item = &'a String>) -> Checked {
    require((1..=128).contains(&name.chars().count()), key, "must have from 1 to 128 characters")?;
    let message = format_args!("is {name:?}, which is taken; give each its own");
    require(earlier.all(|other| other != name), key, message)
}

/// Checks a configuration whose defaults have been filled in, and returns its first fault.
pub fn validate(config: &Config) -> Checked {
    let message = "is empty, so nothing would count; list your prefixes, or leave the key out";
    require(!config.network.inside.is_empty(), "network.inside", message)?;
    time(config)?;
    sketch(config)?;
    measures(config)?;
    engine(config)?;
    dpdk(config)?;
    flows(config)?;
    alerts(config)?;
    services(config)?;
    config.cluster.iter().try_for_each(|own| cluster(own, config))
}

fn time(config: &Config) -> Checked {
    let slice = config.window.slice;
    let slices = config.window.slices;
    within("window.slice", slice, MILLISECOND..=DAY)?;
    let message = format_args!("is {slice}; it must be a whole number of milliseconds");
    require(slice.0.subsec_nanos().is_multiple_of(1_000_000), "window.slice", message)?;
    within("window.slices", slices, Parameters::SLICES)?;
    for &window in &config.report.windows {
        let message = format_args!("has {window}; each must be from 1 to window.slices, {slices}");
        within("report.windows", window, 1..=slices)
            .map_err(|fault| Fault { message: message.to_string(), ..fault })?;
    }
    let message = format_args!("makes more than {MAX_WINDOWS} windows, the limit");
    require(config.windows().len() <= MAX_WINDOWS, "report.windows", message)
}

fn sketch(config: &Config) -> Checked {
    let sketch = &config.sketch;
    within("sketch.pool_bits", sketch.pool_bits, Parameters::POOL_BITS)?;
    within("sketch.tiers", sketch.tiers, 1..=MAX_TIERS as u32)?;
    within("sketch.slots", sketch.slots, 64..=65536)?;
    let slots = sketch.slots;
    let tiers = sketch.tiers;
    let message = format_args!(
        "is {slots} and sketch.tiers is {tiers}; their product must be at most 65536, so lower one"
    );
    require(slots * tiers <= 65536, "sketch.slots", message)?;
    let needed = Parameters::least_pool_bits(slots);
    let message = format_args!(
        "is {}; {slots} slots need at least {needed}, so raise it or lower sketch.slots",
        sketch.pool_bits
    );
    require(sketch.pool_bits >= needed, "sketch.pool_bits", message)?;
    within("sketch.candidates", sketch.candidates, 64..=1 << 26)?;
    within("report.max_hosts", config.report.max_hosts.unwrap_or(1), 1..=1 << 26)
}

fn measures(config: &Config) -> Checked {
    let count = config.measures.len();
    let message = format_args!("has {count} tables; it must have from 1 to {MAX_MEASURES}");
    require((1..=MAX_MEASURES).contains(&count), "measure", message)?;
    for (index, measure) in config.measures.iter().enumerate() {
        let key = |key: &str| format!("measure.{index}.{key}");
        name(
            &key("name"),
            &measure.name,
            config.measures[..index].iter().map(|other| &other.name),
        )?;
        within(&key("host_prefix.v4"), measure.host_prefix.v4, 0..=32)?;
        within(&key("host_prefix.v6"), measure.host_prefix.v6, 0..=128)?;
        within(&key("peer_prefix.v4"), measure.peer_prefix.v4, 0..=32)?;
        within(&key("peer_prefix.v6"), measure.peer_prefix.v6, 0..=128)?;
        let has_use =
            measure.count.unit().is_distinct() || measure.peer_prefix == Lengths::default();
        require(
            has_use,
            &key("peer_prefix"),
            "is set for a rate, which counts no peers; leave it out",
        )?;
    }
    Ok(())
}

fn engine(config: &Config) -> Checked {
    let engine = &config.engine;
    within("engine.batch", engine.batch, 1..=1 << 24)?;
    within("engine.buffers", engine.buffers, 2..=16384)?;
    within("engine.threads", engine.threads, 0..=256)?;
    distinct("engine.cores", &engine.cores)?;
    let on_gpu = engine.kind == EngineKind::Cuda && config.sketch.counter != CounterKind::Tagged;
    let message = r#"is "cuda", which runs only sketch.counter = "tagged"; change one of the two"#;
    require(!on_gpu, "engine.kind", message)
}

fn dpdk(config: &Config) -> Checked {
    let dpdk = &config.dpdk;
    let names: Vec<_> = dpdk.ports.iter().filter_map(|port| port.split(',').next()).collect();
    distinct("dpdk.ports", &names)?;
    within("dpdk.ports", names.len(), 0..=32)?;
    for (index, name) in names.iter().enumerate() {
        let message = format_args!(
            r#"is {name:?}; it must be a PCI address such as "0000:3b:00.0", an interface such as "eth1", or a virtual device such as "net_pcap0,rx_pcap=a.pcap""#
        );
        let is_port = ports::pci_address(name).is_some()
            || ports::is_interface_name(name)
            || ports::virtual_driver(name).is_some();
        let key = format!("dpdk.ports.{index}");
        require(is_port, &key, message)?;
    }
    let paired = dpdk.mode == Mode::Tap || names.len().is_multiple_of(2);
    let message = r#"has an odd number of ports; inline ports forward in pairs, so add one or set dpdk.mode = "tap""#;
    require(paired, "dpdk.ports", message)?;
    let message = "needs an inline pair of the kernel's interfaces; a NIC that DPDK drives, and a tap, have no bypass";
    require(!dpdk.bypass || dpdk.pairs_of_interfaces().is_some(), "dpdk.bypass", message)?;
    distinct("dpdk.lcores", &dpdk.lcores)?;
    require(dpdk.lcores.len() < 128, "dpdk.lcores", "has more than 127 entries, the limit")?;
    if let Some(core) = config.engine.cores.iter().find(|core| dpdk.lcores.contains(core)) {
        let message =
            format_args!("has {core}, which is in dpdk.lcores too; an lcore needs its own");
        require(false, "engine.cores", message)?;
    }
    within("dpdk.queues", dpdk.queues, 0..=128)?;
    within("dpdk.descriptors", dpdk.descriptors, 64..=32768)?;
    within("dpdk.mtu", dpdk.mtu, 1280..=16000)
}

fn flows(config: &Config) -> Checked {
    let mut addresses = config.flows.addresses();
    within("flows.listen", addresses.len(), 0..=64)?;
    if let Some(open) = addresses.iter().find(|address| !address.ip().to_canonical().is_loopback())
    {
        let message = format_args!(
            "is empty, and {open} is not loopback; list the routers that may send, since a forged record can raise an alert"
        );
        require(!config.flows.exporters.is_empty(), "flows.exporters", message)?;
    }
    // Port 0 asks the kernel for any free port, so it may be given more than once.
    addresses.retain(|address| address.port() != 0);
    distinct("flows.listen", &addresses)
}

fn alerts(config: &Config) -> Checked {
    require(config.alerts.len() <= 256, "alert", "has more than 256 tables, the limit")?;
    within("gate.known_peers", config.gate.known_peers, 1024..=1 << 28)?;
    within("gate.tries_mib", config.gate.tries_mib, 1..=1 << 16)?;
    for (index, alert) in config.alerts.iter().enumerate() {
        let key = |key: &str| format!("alert.{index}.{key}");
        name(&key("name"), &alert.name, config.alerts[..index].iter().map(|other| &other.name))?;
        let names: Vec<&str> =
            config.measures.iter().map(|measure| measure.name.as_str()).collect();
        let Some(measure) = config.measure_named(&alert.measure) else {
            let message = format_args!("is {:?}; it must be one of {names:?}", alert.measure);
            return require(false, &key("measure"), message);
        };
        within(&key("window"), alert.window.unwrap_or(1), 1..=config.window.slices)?;
        require(
            alert.above.lowest().is_some(),
            &key("above"),
            "is missing; give the count above which the alert starts",
        )?;
        let lengths = config.measures[usize::from(measure)].host_prefix;
        for prefix in alert.above.prefixes() {
            let length = lengths.of(prefix.addr());
            let message = format_args!(
                "has {prefix}, which holds no host, since the measure's are /{length}; shorten it"
            );
            require(prefix.prefix_len() <= length, &key("above"), message)?;
        }
        let is_ours = config.measures[usize::from(measure)].hosts == Side::Inside;
        let message = "is set for a measure of outside hosts, and only our own can be announced; leave it out";
        require(alert.announce.is_none() || is_ours, &key("announce"), message)?;
        alert_course(alert, &key)?;
        require(
            alert.exec.first().is_none_or(|program| !program.is_empty()),
            &key("exec"),
            "must start with a program",
        )?;
        let is_url = |url: &String| {
            let uri = url.parse::<ureq::http::Uri>().unwrap_or_default();
            matches!(uri.scheme_str(), Some("http" | "https"))
                && uri.host().is_some_and(|host| !host.is_empty())
        };
        require(
            alert.webhook.as_ref().is_none_or(is_url),
            &key("webhook"),
            "must be a URL that starts with http:// or https://",
        )?;
        let has_use = alert.webhook_format.is_none() || alert.webhook.is_some();
        require(has_use, &key("webhook_format"), "is set without a webhook; give its URL too")?;
    }
    let is_named = config.evidence.folder.as_ref().is_none_or(|folder| *folder != *"");
    require(is_named, "evidence.folder", "must name a folder; leave the key out for none")?;
    within("evidence.budget_mib", config.evidence.budget_mib, 1..=1 << 20)
}

/// Checks the keys that say when an alert starts, when it ends, and what it does meanwhile. `key`
/// turns a key's name into its dotted path.
fn alert_course(alert: &Alert, key: &dyn Fn(&str) -> String) -> Checked {
    let nothing = Span(Duration::ZERO);
    let up_to_a_month = nothing..=Span(30 * DAY.0);
    within(&key("times_usual"), alert.times_usual.unwrap_or(2.0), 1.1..=1000.0)?;
    within(&key("warm_up"), alert.warm_up.unwrap_or(nothing), up_to_a_month.clone())?;
    let has_use = alert.warm_up.is_none() || alert.times_usual.is_some();
    require(
        has_use,
        &key("warm_up"),
        "is set without times_usual, so there is nothing to learn; set that too",
    )?;
    within(&key("hold"), alert.hold.unwrap_or(nothing), up_to_a_month)?;
    within(&key("limit"), alert.limit.map_or(0, u64::from), 0..=MOST_LIMIT)
}

/// Checks the `[http]`, `[state]` and `[upstream]` tables.
fn services(config: &Config) -> Checked {
    if let Some(address) = config.http.listen.0 {
        let message = format_args!(
            r#"is "{address}", which is not loopback; name a file with a bearer token in http.token_file"#
        );
        require(
            address.ip().is_loopback() || config.http.token_file.is_some(),
            "http.listen",
            message,
        )?;
    }
    let has_name = config.state.file.as_ref().is_none_or(|file| file.file_name().is_some());
    require(has_name, "state.file", "must name a file; leave the key out for none")?;
    within("upstream.community", config.upstream.community.len(), 1..=16)?;
    within("state.every", config.state.every, MILLISECOND..=DAY)
}

fn cluster(cluster: &Cluster, config: &Config) -> Checked {
    let message = r#"must be like "nats://host:4222" or "tls://user:password@host", with any @ : / ? # in a password percent-encoded"#;
    require(cluster.url.servers().is_some(), "cluster.url", message)?;
    let message = "has different credentials for its servers; give them all the same";
    require(!cluster.has_several_credentials(), "cluster.url", message)?;
    // These names become parts of NATS subjects, so only plain characters will do.
    let words = (cluster.edges.iter().map(|edge| ("cluster.edges", edge)))
        .chain(cluster.edge.iter().map(|edge| ("cluster.edge", edge)))
        .chain([("cluster.stream", &cluster.stream)]);
    for (key, word) in words {
        let is_word = (1..=64).contains(&word.len())
            && word.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte));
        require(
            is_word,
            key,
            format_args!("has {word:?}; a name is up to 64 letters, digits, - and _"),
        )?;
    }
    distinct("cluster.edges", &cluster.edges)?;
    let is_listed = cluster.edges.is_empty()
        || cluster.edge.as_ref().is_none_or(|edge| cluster.edges.contains(edge));
    require(
        is_listed,
        "cluster.edge",
        "is not among cluster.edges, so no collector would read it; add it there",
    )?;
    within("cluster.partitions", cluster.partitions, 1..=256)?;
    if let Some(owns) = &cluster.owns {
        require(
            !owns.is_empty(),
            "cluster.owns",
            "is empty; list partitions, or leave the key out for all",
        )?;
        distinct("cluster.owns", owns)?;
        owns.iter().try_for_each(|&partition| {
            within("cluster.owns", partition, 0..=cluster.partitions - 1)
        })?;
    }
    within("cluster.wait", cluster.wait, MILLISECOND..=DAY)?;
    let century = Span(DAY.0 * 36_500);
    within(
        "cluster.retention",
        Span(cluster.retention(config.window.length())),
        Span(config.window.length())..=century,
    )?;
    within("cluster.queue_mib", cluster.queue_mib, 1..=1 << 20)?;
    let is_paired = cluster.cert_file.is_some() == cluster.key_file.is_some();
    require(is_paired, "cluster.cert_file", "and cluster.key_file go together; set both or neither")
}
