//! `vate exabgp` under the real ExaBGP, which peers with a real gobgpd on loopback.

use std::process::Stdio;

use nix::sys::signal::Signal;

use crate::evidence::reflection;
use crate::support::appliance::{Http, LOOPING, RUN_FILE};
use crate::support::namespaces::Namespaces;
use crate::support::traffic::{fan_in, nth, pcap};
use crate::support::{Running, Scratch, eventually};

const SETTINGS: &str = r#"
flows.listen = ["127.0.0.1:2055"]
network = { inside = ["10.0.0.0/8", "2001:db8::/32"], protect = ["10.0.0.53"] }
sketch.pool_bits = 20
window = { slice = "250ms", slices = 4 }
state.file = "state"
upstream.community = ["65535:666", "64512:1:2"]
alert = [
    { name = "first", above = { "10.0.0.0/24" = 200, "2001:db8::/48" = 200 }, announce = "flowspec", hold = "2s" },
    { name = "second", above = { "10.0.0.1" = 1200 }, announce = "flowspec" },
    { name = "hole", above = { "10.0.1.0/24" = 200, "2001:db8:1::/48" = 200 }, announce = "blackhole", hold = "2s" },
    { name = "dry", above = { "10.0.2.0/24" = 200 }, announce = "flowspec", dry_run = true },
]
"#;

/// Exports the traffic that the file `traffic` lists, twenty times a second and from new peers each time.
/// A line has a host, the peers, the protocol, the two ports and TCP's flags.
const ROUTER: &str = r#"
import ipaddress, random, socket, struct, time
out = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
def a_set(number, body):
    return struct.pack("!HH", number, 4 + len(body)) + body
for _ in range(4000):
    for line in open("traffic").read().splitlines():
        host, *numbers = line.split()
        host, (peers, protocol, source, destination, flags) = ipaddress.ip_address(host).packed, map(int, numbers)
        size = len(host)
        fields = [8 if size == 4 else 27, size, 12 if size == 4 else 28, size, 4, 1, 7, 2, 11, 2, 6, 1, 2, 1, 1, 2]
        rest = struct.pack("!BHHBBH", protocol, source, destination, flags, 5, 2000)
        records = b"".join(b"\x3f" + random.randbytes(size - 1) + host + rest for _ in range(peers))
        sets = a_set(2, struct.pack("!18H", 256 + size, 8, *fields)) + a_set(256 + size, records)
        out.sendto(struct.pack("!HHIII", 10, 16 + len(sets), 0, 0, 0) + sets, ("127.0.0.1", 2055))
    time.sleep(0.05)
"#;

const GOBGPD: &str = r#"
global.config = { as = 64496, router-id = "192.0.2.254", port = 179, local-address-list = ["127.0.0.254"] }
[[neighbors]]
config = { neighbor-address = "127.0.0.9", peer-as = 64512 }
transport.config.passive-mode = true
afi-safis = [
    { config.afi-safi-name = "ipv4-unicast" }, { config.afi-safi-name = "ipv6-unicast" },
    { config.afi-safi-name = "ipv4-flowspec" }, { config.afi-safi-name = "ipv6-flowspec" },
]
"#;

const NTP: &str = "[protocol: ==udp][source-port: ==123]";

struct Site(Namespaces);

impl Site {
    fn new() -> Option<Self> {
        let net = Namespaces::new()?;
        let command = format!(
            "{} exabgp -c {}",
            env!("CARGO_BIN_EXE_vate"),
            net.scratch.path("a.toml").display()
        );
        let exabgp = include_str!("../../conf/exabgp.conf")
            .replace("/usr/bin/vate exabgp -c /etc/vate/vate.toml", &command)
            .replace("neighbor 192.0.2.", "neighbor 127.0.0.")
            .replace(
                "local-address 192.0.2.9;",
                "local-address 127.0.0.9; static { route 198.51.100.0/24 next-hop 192.0.2.9; }",
            );
        let gobgpd: toml::Table = GOBGPD.parse().unwrap();
        net.scratch.write("exabgp.conf", exabgp);
        net.scratch.write("bgp.toml", gobgpd.to_string());
        net.scratch.write("a.toml", SETTINGS);
        net.scratch.write("router.py", ROUTER);
        net.scratch.write("traffic", "");
        Some(Self(net))
    }

    fn gobgpd(&self) -> Running {
        let script = "echo $$ > gobgpd.pid; exec gobgpd -f bgp.toml --api-hosts 127.0.0.1:50051 --pprof-disable";
        self.0.begin("box", script)
    }

    fn exabgp(&self) -> Running {
        let settings = "TMPDIR=$PWD exabgp_daemon_user=root exabgp_api_cli=false";
        self.0.begin(
            "box",
            &format!("echo $$ > exabgp.pid; {settings} exec /usr/sbin/exabgp exabgp.conf >&2"),
        )
    }

    fn set_traffic(&self, lines: &[&str]) {
        self.0.scratch.write("traffic.new", lines.join("\n"));
        std::fs::rename(self.0.scratch.path("traffic.new"), self.0.scratch.path("traffic"))
            .unwrap();
    }

    /// Waits until gobgpd has just one route for each entry, whose words it contains. The route that ExaBGP
    /// has from its own configuration must be there too.
    #[track_caller]
    fn until_routes(&self, expected: &[&[&str]]) {
        eventually(&format!("{expected:?}"), || {
            let script =
                "for kind in ipv{4,6}{,-flowspec}; do gobgp global rib -a $kind || true; done";
            let table = self.0.shell("box", script).out;
            let routes: Vec<&str> = table.lines().filter(|line| line.starts_with('*')).collect();
            let has = |words: &&[&str]| {
                routes.iter().any(|route| words.iter().all(|word| route.contains(word)))
            };
            self.0.scratch.write("table", &table);
            let is_right = routes.len() == expected.len() + 1
                && expected.iter().all(has)
                && has(&&["198.51.100.0/24"][..]);
            is_right.then_some(())
        });
    }

    fn order(&self, line: &str) {
        self.0.vate(&format!("{line} -c a.toml")).wait().ok();
    }
}

#[test]
fn the_upstreams_routes_follow_the_open_alerts() {
    let Some(site) = Site::new() else { return };
    let (gobgpd, mut exabgp) = (site.gobgpd(), site.exabgp());
    let router = site.0.begin("box", "exec python3 router.py");
    let mut vate = site.0.vate(RUN_FILE);
    site.until_routes(&[]);

    let lasting = [
        "2001:db8::1 30 17 123 5000 0",
        "10.0.0.2 30 50 0 0 0",
        "10.0.0.3 30 17 0 0 0",
        "2001:db8::3 30 17 0 0 0",
        "10.0.1.1 30 17 123 5000 0",
        "2001:db8:1::1 30 17 123 5000 0",
        // Two crowds, a protected host, and a dry run.
        "10.0.0.4 30 6 40000 443 27",
        "10.0.1.4 30 6 40000 443 27",
        "10.0.0.53 30 17 123 5000 0",
        "10.0.2.1 30 17 123 5000 0",
    ];
    let routes: [&[&str]; 6] = [
        &["[destination: 2001:db8::1/128/0]", NTP, "discard"],
        &["[destination: 10.0.0.2/32][protocol: ==50]"],
        &["[destination: 10.0.0.3/32][protocol: ==udp][fragment: is-fragment first-fragment]"],
        &[
            "[destination: 2001:db8::3/128/0][protocol: ==udp][fragment: is-fragment first-fragment]",
        ],
        &["10.0.1.1/32", " 192.0.2.1 ", "blackhole", "64512:1:2"],
        &["2001:db8:1::1/128", " 100::1 ", "blackhole"],
    ];
    let flood = |line: &str| site.set_traffic(&[&lasting[..], &[line]].concat());
    let until_also = |words: &[&str]| site.until_routes(&[&routes[..], &[words]].concat());
    flood("10.0.0.1 200 17 123 5000 0");
    until_also(&["10.0.0.1/32", NTP]);
    for reason in [
        "alert first on 10.0.0.4: it has no distinct vector",
        "alert hole on 10.0.1.4: nothing stands out",
        "it covers an address in network.protect",
        "alert dry is a dry run",
    ] {
        exabgp.until_logged(reason);
    }

    // One of two alerts ends, and then the vector changes.
    vate.until_logged("alert second: start");
    flood("10.0.0.1 30 17 123 5000 0");
    vate.until_logged("alert second: end");
    flood("10.0.0.1 30 6 443 5000 18");
    let reflection = ["10.0.0.1/32", "[source-port: ==443][tcp-flags: S&A&!R&!F]"];
    site.until_routes(&[&routes[..], &[&reflection, &["10.0.0.1/32", NTP]]].concat());
    until_also(&reflection);

    site.order("release 10.0.0.0/16");
    site.until_routes(&[routes[0], routes[3], routes[5]]);
    site.order("release 10.0.0.0/16 --for 0s");
    until_also(&reflection);
    let log = exabgp.so_far().err;
    assert!(
        log.matches("withdrawing the rule for 10.0.0.1 (udp").count() == 1
            && !log.contains("refused"),
        "{log}"
    );

    site.set_traffic(&[]);
    site.until_routes(&[]);
    router.stop(Signal::SIGTERM);
    exabgp.stop(Signal::SIGTERM);
    gobgpd.stop(Signal::SIGTERM);
}

#[test]
fn the_routes_are_right_again_after_kill_9_of_each_process() {
    let Some(site) = Site::new() else { return };
    let (gobgpd, mut exabgp) = (site.gobgpd(), site.exabgp());
    let router = site.0.begin("box", "exec python3 router.py");
    let vate = site.0.vate(RUN_FILE);
    let floods = [
        "10.0.0.2 30 17 123 5000 0",
        "2001:db8:1::1 30 17 123 5000 0",
        "10.0.0.3 30 17 123 5000 0",
    ];
    let routes: [&[&str]; 3] =
        [&["10.0.0.2/32", NTP], &["2001:db8:1::1/128"], &["10.0.0.3/32", NTP]];
    site.set_traffic(&floods);
    site.until_routes(&routes);

    vate.stop(Signal::SIGKILL);
    exabgp.until_logged("no appliance answers");
    let mut vate = site.0.vate(RUN_FILE);
    vate.until_row(|row| row.host == "10.0.0.2");
    site.until_routes(&routes);
    assert!(!exabgp.so_far().err.contains("withdrawing"));

    // An alert ends while the process is away.
    let process = "$(pgrep -P $(cat exabgp.pid))";
    site.0.shell("box", &format!("kill -STOP {process}"));
    site.set_traffic(&floods[..2]);
    vate.until_logged("end for 10.0.0.3");
    site.0.shell("box", &format!("kill -9 {process}"));
    site.until_routes(&routes[..2]);

    site.0.shell("box", "kill -9 $(cat exabgp.pid)");
    exabgp.wait();
    let exabgp = site.exabgp();
    site.set_traffic(&floods[1..]);
    site.until_routes(&routes[1..]);

    site.0.shell("box", "kill -9 $(cat gobgpd.pid)");
    gobgpd.wait();
    let gobgpd = site.gobgpd();
    site.until_routes(&routes[1..]);
    router.stop(Signal::SIGTERM);
    exabgp.stop(Signal::SIGTERM);
    gobgpd.stop(Signal::SIGTERM);
}

#[test]
fn the_routes_are_withdrawn_when_vate_has_not_answered_for_a_minute() {
    let scratch = Scratch::new();
    let from_ntp = |(second, mut frame): (u64, Vec<u8>)| {
        frame[34..38].copy_from_slice(&[0, 123, 0, 9]);
        (second, frame)
    };
    scratch.write("a.pcap", pcap(fan_in(0, "10.0.0.1", "1.0.0.0", 500).into_iter().map(from_ntp)));
    scratch.write(
        "a.toml",
        format!("{LOOPING}alert = [{{ name = 'a', above = 100, announce = 'blackhole' }}]"),
    );
    let mut vate = scratch.start(RUN_FILE);
    let http = Http::of(&mut vate);
    let mut command = scratch.command(&format!("exabgp -c a.toml {}", http.option()));
    let mut process = scratch.spawn(command.stdin(Stdio::piped()).env("TMPDIR", scratch.path("")));
    let route = "route 10.0.0.1/32 next-hop 192.0.2.1 community [ 65535:666 ]\n";
    process.until("the route", |so_far| {
        so_far.out.contains(&format!("announce {route}")).then_some(())
    });

    vate.stop(Signal::SIGTERM).ok();
    let stopped_at = std::time::Instant::now();
    process.until("its withdrawal", |so_far| {
        so_far.out.ends_with(&format!("withdraw {route}")).then_some(())
    });
    assert!(stopped_at.elapsed().as_secs() >= 55);
    drop(process.stdin());
    process.wait().ok();
}

#[test]
fn a_file_that_is_broken_at_the_start_does_not_end_the_process() {
    let scratch = Scratch::new();
    scratch.write(
        "a.pcap",
        pcap((0..500).map(|n| (0, reflection(nth("1.0.0.0", n), 123, "10.0.0.1")))),
    );
    let settings =
        format!("{LOOPING}alert = [{{ name = 'a', above = 100, announce = 'blackhole' }}]");
    scratch.write("a.toml", &settings);
    let mut vate = scratch.start(RUN_FILE);
    let http = Http::of(&mut vate);
    scratch.write("b.toml", "broken");
    let mut command = scratch.command(&format!("exabgp -c b.toml {}", http.option()));
    let mut process = scratch.spawn(command.stdin(Stdio::piped()).env("TMPDIR", scratch.path("")));
    process.until_logged("b.toml");
    scratch.write("b.toml", settings);
    process.until("the route", |so_far| {
        so_far.out.contains("announce route 10.0.0.1/32").then_some(())
    });
    drop(process.stdin());
    process.wait().ok();
}

#[test]
fn a_crowd_at_a_name_server_is_not_blackholed() {
    let Some(site) = Site::new() else { return };
    let router = site.0.begin("box", "exec python3 router.py");
    let mut vate = site.0.vate(&format!("{RUN_FILE} --min 1"));
    site.set_traffic(&["10.0.1.1 3 17 40000 53 0"]);
    vate.until("a past", |so_far| (so_far.out.lines().count() > 20).then_some(()));
    site.set_traffic(&["10.0.1.1 100 17 40000 53 0"]);
    vate.until_logged("DNS flood");
    eventually("the refusal", || {
        site.0.get("/ui/routes").contains("it may be a crowd").then_some(())
    });
    router.stop(Signal::SIGTERM);
}
