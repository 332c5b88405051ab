//! The gate: who gets through to a host under attack, and under a false alarm.

use std::collections::HashSet;
use std::io::Write;
use std::net::IpAddr;

use nix::sys::signal::Signal;

use crate::evidence::{ATTACK_AT, FAMILIES, Frames, clients, reflection};
use crate::forwarding::{RUN, summary};
use crate::screens::{drawn, start_top, until_shown};
use crate::support::appliance::{Http, LOOPING, RUN_FILE};
use crate::support::namespaces::Namespaces;
use crate::support::traffic::{
    ACK, RST, SYN, between, frames_of, ip, nth, pcap, record, tcp, udp_between,
};
use crate::support::tshark::public_captures;
use crate::support::{Scratch, eventually};

/// The alert is open from the second after `ATTACK_AT`, and the traffic goes on until this one.
const END: u64 = ATTACK_AT + 8;
const OPEN: std::ops::Range<u64> = ATTACK_AT + 1..END;
const REPLAY: &str = "replay --inside 10.10.10.0/24,2001:db8::/32 --set sketch.pool_bits=22 \
    --set gate.tries_mib=16 --held held.pcap";
const ALERT: &str = "{name='a',above=1000,window=10,limit=0}";

/// Returns the frames that are held back of these and of the host's regular clients.
fn held_of(family: [&str; 3], frames: &[&Frames], options: &str) -> Vec<Vec<u8>> {
    let scratch = Scratch::new();
    let mut all = clients(family, 200, 0..END);
    all.extend(frames.iter().copied().flatten().cloned());
    all.sort_by_key(|(second, _)| *second);
    scratch.write("a.pcap", pcap(all));
    scratch.vate(&format!("{REPLAY} a.pcap {options}")).ok();
    frames_of(&scratch.read("held.pcap"))
}

/// Returns 2,000 frames a second, each from an address of its own.
fn flood(first: &str, frame_from: impl Fn(IpAddr) -> Vec<u8>) -> Frames {
    let seconds = (ATTACK_AT..END).flat_map(|second| std::iter::repeat_n(second, 2000));
    seconds.zip(0..).map(|(second, n)| (second, frame_from(nth(first, n)))).collect()
}

fn while_open(frames: &Frames) -> impl Iterator<Item = &Vec<u8>> {
    frames.iter().filter(|(second, _)| OPEN.contains(second)).map(|(_, frame)| frame)
}

#[test]
fn floods_are_held_back_and_a_new_client_loses_only_its_first_packet() {
    for family @ [host, regulars, first] in FAMILIES {
        let (web, dns) = ((ip(host), 443), (ip(host), 53));
        let mut first_tries = Frames::new();
        let mut wanted = Frames::new();
        for n in 0..50 {
            let client = (nth(regulars, 1000 + n), 41_000);
            let query = |port| udp_between((client.0, port), dns, &[0; 30]);
            first_tries
                .extend([tcp(client, web, SYN), query(41_000)].map(|frame| (ATTACK_AT + 3, frame)));
            let again = [
                tcp(client, web, SYN),
                tcp(web, client, SYN | ACK),
                tcp(client, web, ACK),
                query(41_001),
            ];
            wanted.extend(again.map(|frame| (ATTACK_AT + 4, frame)));
            // The host's own lookups get their answers.
            let (own, server) = ((ip(host), 50_000 + n as u16), (nth(regulars, 2000 + n), 123));
            let lookup = [udp_between(own, server, &[0; 48]), udp_between(server, own, &[0; 48])];
            wanted.extend(lookup.map(|frame| (ATTACK_AT + 4, frame)));
        }
        let resets = flood(first, |to| tcp(web, (to, 40_000), RST));
        for (attack, answers) in [
            (flood(first, |from| tcp((from, 40_000), web, ACK)), &resets),
            (flood(first, |from| udp_between((from, 40_000), dns, &[0; 30])), &Frames::new()),
            (flood(first, |from| reflection(from, 123, host)), &Frames::new()),
        ] {
            let mut held = held_of(
                family,
                &[&attack, answers, &first_tries, &wanted],
                &format!("--set alert=[{ALERT}]"),
            );
            let mut expected: Vec<_> =
                while_open(&attack).chain(while_open(&first_tries)).cloned().collect();
            held.sort();
            expected.sort();
            assert!(held == expected, "{} are held, and not {}", held.len(), expected.len());
        }
    }
}

#[test]
fn a_crowd_waits_only_at_first() {
    let family @ [host, _, first] = FAMILIES[0];
    // Like the host's other clients, they have SYNs with options, and ports of their own.
    let ports = std::cell::Cell::new(32_768);
    let syns = flood(first, |from| {
        let mut syn = Vec::new();
        ports.update(|port| port + 1);
        between(from, ip(host))
            .tcp(ports.get(), 443, 1, 1024)
            .syn()
            .write(&mut syn, &[0; 20])
            .unwrap();
        syn
    });
    let again: Frames = syns.iter().map(|(second, frame)| (second + 1, frame.clone())).collect();
    let held: HashSet<_> =
        held_of(family, &[&syns, &again], &format!("--set alert=[{ALERT}]")).into_iter().collect();
    let waited =
        |second| syns.iter().filter(|(own, frame)| *own == second && held.contains(frame)).count();
    assert_eq!(waited(ATTACK_AT + 1), 2000);
    assert_eq!(waited(END - 1), 0);
}

#[test]
fn alerts_share_a_gate_by_the_lower_real_limit_and_a_match_bounds_it() {
    let family @ [host, _, first] = FAMILIES[0];
    let attack = flood(first, |from| reflection(from, 123, host));
    let acks = flood("2.0.0.0", |from| tcp((from, 40_000), (ip(host), 443), ACK));
    let all = while_open(&attack).count();
    let held = |others: &Frames, options: &str| held_of(family, &[&attack, others], options).len();
    let loose = "{name='b',above=1000,window=10,limit=1000}";
    let none = Frames::new();
    assert_eq!(held(&none, &format!("--set alert=[{loose},{ALERT}]")), all);
    let by_loose = held(&none, &format!("--set alert=[{loose}]"));
    assert!((all - 7000..all - 6000).contains(&by_loose), "{by_loose} of {all}");
    // The file shows a dry run as if it were real.
    assert_eq!(
        held(&none, &format!("--set alert=[{loose},{ALERT}] --set alert.1.dry_run=true")),
        all
    );
    assert_eq!(
        held(&acks, &format!("--set alert=[{ALERT}] --set measure.0.match={{protocol='udp'}}")),
        all
    );

    // The subnet's lower limit does not reach a host that has a gate of its own.
    let measures = "--set measure=[{name='hosts'},{name='nets',host_prefix={v4=24}}]";
    let both = format!("{measures} --set alert=[{loose},{ALERT}] --set alert.1.measure=nets");
    assert_eq!(held(&none, &both), by_loose);
}

#[test]
fn a_scan_from_inside_is_held_back_while_the_host_still_answers() {
    let family @ [host, _, first] = FAMILIES[0];
    let scan = flood(first, |to| tcp((ip(host), 40_000), (to, 22), SYN));
    let held = held_of(family, &[&scan], &format!("--set alert=[{ALERT}]"));
    assert!(held.iter().eq(while_open(&scan)));
}

#[test]
fn udp_from_a_services_port_is_held_back_at_a_port_that_answers_and_as_a_scan() {
    let family @ [host, regulars, first] = FAMILIES[0];
    let game = (ip(host), 7777);
    let exchange =
        |peer| [(peer, game), (game, peer)].map(|(from, to)| udp_between(from, to, &[0; 60]));
    let of_second = |second| {
        let frames = (0..100).flat_map(|n| exchange((nth(regulars, 5000 + n), 40_000)));
        frames.map(move |frame| (second, frame))
    };
    let players: Frames = (0..END).flat_map(of_second).collect();
    let attack = flood(first, |from| exchange((from, 123))[0].clone());
    let answers = flood(first, |to| exchange((to, 123))[1].clone());
    // The players may be too few to be in the sample.
    for players in [&players, &Frames::new()] {
        let held =
            held_of(family, &[players, &attack, &answers], &format!("--set alert=[{ALERT}]"));
        assert!(held.iter().eq(while_open(&attack)));
    }

    let scan = flood(first, |to| udp_between((ip(host), 500), (to, 161), &[0; 60]));
    let held = held_of(family, &[&scan], &format!("--set alert=[{ALERT}]"));
    assert!(held.iter().eq(while_open(&scan)));
}

#[test]
fn an_alert_on_the_hosts_own_connections_turns_to_a_flood_that_comes_later() {
    let family @ [host, _, first] = FAMILIES[0];
    let mail =
        |n: u32| (10 + u64::from(n / 150), tcp((ip(host), 40_000), (nth("2.0.0.0", n), 25), SYN));
    let mail_run: Frames = (0..150 * 28).map(mail).collect();
    let attack = flood(first, |from| reflection(from, 123, host));
    let held: HashSet<_> =
        held_of(family, &[&mail_run, &attack], &format!("--set alert=[{ALERT}]"))
            .into_iter()
            .collect();
    let mut later = attack.iter().filter(|(second, _)| *second >= ATTACK_AT + 3);
    assert!(later.all(|(_, frame)| held.contains(frame)));
}

#[test]
fn an_attack_on_a_subnet_makes_nobody_known_to_the_hosts_in_it() {
    for family @ [host, _, first] in FAMILIES {
        let reflector = |n: u32| nth(first, n % 2000);
        // No single host gets enough of them for an alert of its own.
        let carpet = |n| (13, reflection(reflector(n), 123, &nth(host, n % 4).to_string()));
        let carpet: Frames = (0..2000).map(carpet).collect();
        let mut attack = flood(first, |_| Vec::new());
        (0..)
            .zip(&mut attack)
            .for_each(|(n, (_, frame))| *frame = reflection(reflector(n), 123, host));
        let options = format!(
            "--set measure=[{{name='hosts'}},{{name='nets',host_prefix={{v4=24,v6=40}}}}] \
            --set alert=[{ALERT},{ALERT}] --set alert.1.name=b --set alert.1.measure=nets --set alert.1.window=3"
        );
        assert_eq!(
            held_of(family, &[&carpet, &attack], &options).len(),
            while_open(&attack).count()
        );
    }
}

#[test]
fn an_outside_host_is_limited_by_its_vectors() {
    let family @ [host, ..] = FAMILIES[0];
    let scanner = (ip("203.0.113.9"), 40_000);
    let scan = flood("10.128.0.0", |to| tcp(scanner, (to, 22), SYN));
    // The scan is held back though it repeats itself, and the host's other packets are not.
    let others: Frames = OPEN.map(|second| (second, tcp(scanner, (ip(host), 443), SYN))).collect();
    let options =
        format!("--set alert=[{ALERT}] --inside 10.0.0.0/8 --set measure.0.hosts=outside");
    assert_eq!(
        held_of(family, &[&scan, &scan, &others], &options).len(),
        2 * while_open(&scan).count()
    );
}

#[test]
fn the_public_floods_are_held_back_and_no_client_is() {
    let floods = ["ddos-synflood-spoofed", "ddos-snmp-reflection"];
    for capture in public_captures("traces") {
        if !floods.contains(&capture.file_stem().unwrap().to_str().unwrap()) {
            continue;
        }
        let scratch = Scratch::new();
        let ordinary = clients(FAMILIES[0], 100, 0..ATTACK_AT + 60);
        scratch.write("clients.pcap", pcap(ordinary.clone()));
        scratch.shell(&format!("editcap -F pcap {} plain.pcap", capture.display()));
        let frames = frames_of(&scratch.read("plain.pcap"));
        let stretched: Frames = (0..)
            .zip(&frames)
            .map(|(n, frame)| (ATTACK_AT + 60 * n / frames.len() as u64, frame.clone()))
            .collect();
        scratch.write("attack.pcap", pcap(stretched.clone()));
        let alert = "--set alert=[{name='a',above=200,window=10,limit=0}]";
        scratch.vate(&format!("{REPLAY} clients.pcap attack.pcap {alert}")).ok();
        let held = frames_of(&scratch.read("held.pcap"));
        let since_first_held =
            frames.len() - frames.iter().position(|frame| *frame == held[0]).unwrap();
        println!("{}: {} of {since_first_held}", capture.display(), held.len());
        assert!(
            10 * held.len() >= 9 * since_first_held && 10 * since_first_held >= 9 * frames.len()
        );
        let held: HashSet<_> = held.into_iter().collect();
        assert!(ordinary.iter().all(|(_, frame)| !held.contains(frame)));
    }
}

#[test]
fn known_peers_outlast_a_restart_and_the_operator_sees_the_verdicts() {
    let scratch = Scratch::new();
    let [host, regulars, first] = FAMILIES[0];
    let from = |first, peers| (0..peers).map(move |n| (0, reflection(nth(first, n), 123, host)));
    scratch.write("a.pcap", pcap(from(regulars, 10)));
    let settings = "state.file = 'state'\ngate.tries_mib = 16\n[[alert]]\nname = 'a'\nabove = 500\nwindow = 2\nlimit = 0";
    scratch.write("a.toml", format!("{LOOPING}{settings}"));
    scratch.vate("check -c a.toml").ends(0, "1,048,576 known peers");
    // A peer becomes known after ten seconds and a slice, under a dry run too.
    scratch.vate(&format!("{} --set alert.0.dry_run=true", RUN_FILE.replace("3m", "14s"))).ok();

    scratch.write("a.pcap", pcap(from(regulars, 10).chain(from(first, 990))));
    let mut vate = scratch.start(RUN_FILE);
    let http = Http::of(&mut vate);
    let gate = eventually("a million verdicts", || {
        let gate = http.json("/api/v1/alerts")[0]["now"]["gate"].clone();
        (gate["held"].as_u64() > Some(1_000_000)).then_some(gate)
    });
    let share = gate["known"].as_f64().unwrap() / gate["held"].as_f64().unwrap();
    assert!(
        (0.0095..0.0107).contains(&share) && gate["admitted"] == 0 && gate["unproven"] == 0,
        "{gate}"
    );
    assert!(http.total("vate_gate_packets_total") > 1_000_000);
    let words = [" known", "0 admitted", "0 unproven", " held"];
    start_top(&scratch, &http, 300, "");
    until_shown(&scratch, &words);
    scratch.shell("tmux -S socket kill-server");
    let page = drawn(&scratch, &format!("http://{}/", http.address));
    assert!(
        ["Known", "Admitted", "Unproven", "Held"].iter().all(|word| page.contains(word)),
        "{page}"
    );
    vate.stop(Signal::SIGTERM).ok();
}

/// With `serve` it echoes. With `flood FLAGS` it forges 3,000 segments a second. With `visit N` it has so many
/// clients come, 200 a second and each from an address of its own, and fails unless all get their echo.
const ROLES: &str = r#"
import asyncio, random, socket, struct, sys, time
SERVER = "192.0.2.2"

async def echo(reader, writer):
    writer.write(await reader.read(5))
    writer.close()

async def serve():
    await asyncio.start_server(echo, SERVER, 9000, backlog=4096)
    print("serving", file=sys.stderr, flush=True)
    await asyncio.sleep(120)

async def flood(flags):
    raw = socket.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_RAW)
    for n in range(300_000):
        ip = struct.pack("!BBHIBBHI4s", 0x45, 0, 0, 0, 64, 6, 0, 0x64400000 + n, socket.inet_aton(SERVER))
        tcp = struct.pack("!HHIIBBHI", random.randrange(32768, 61000), 9000, random.getrandbits(32), 0, 0x50, flags, 1024, 0)
        raw.sendto(ip + tcp, (SERVER, 0))
        if n % 30 == 29:
            time.sleep(0.01)

async def client(n):
    await asyncio.sleep(n / 200)
    reader, writer = await asyncio.open_connection(SERVER, 9000, local_addr=(f"198.18.{n // 200}.{n % 200 + 1}", 0))
    writer.write(b"hello")
    assert await reader.read(5) == b"hello"
    writer.close()

async def visit(clients):
    await asyncio.wait_for(asyncio.gather(*map(client, range(clients))), 60)

asyncio.run(globals()[sys.argv[1]](*map(int, sys.argv[2:])))
"#;

#[test]
fn the_kernels_own_clients_all_get_through_a_syn_flood_an_ack_flood_and_a_crowd() {
    for flags in [Some(SYN), Some(ACK), None] {
        let Some(net) = Namespaces::new() else { return };
        net.scratch.write("roles.py", ROLES);
        net.shell("a", "ip link set lo up; ip route add local 198.18.0.0/15 dev lo");
        net.shell("b", "ip route add default via 192.0.2.1");
        let alert = "alert=[{name='a',above=200,window=5,limit=10}]";
        let mut vate = net.vate(&format!(
            "{RUN} --set dpdk.ports=['a','b'] --inside 192.0.2.2 --set window.slice=500ms \
            --set gate.tries_mib=16 --set {alert}"
        ));
        vate.until_logged("running inline on 2 ports");
        let mut server = net.begin("b", "exec python3 roles.py serve");
        server.until_logged("serving");
        let flood =
            flags.map(|flags| net.begin("a", &format!("exec python3 roles.py flood {flags}")));
        if flood.is_some() {
            vate.until_logged("alert a: start");
        }
        net.shell(
            "a",
            &format!("python3 roles.py visit {}", if flood.is_some() { 200 } else { 1500 }),
        );
        drop(flood);
        vate.stop(Signal::SIGTERM).ends(0, "alert a: start");
        let limited = summary(&net.scratch)["limited"].as_u64().unwrap();
        // A flood goes on until the clients are through. Of a crowd, only the first have to wait.
        assert!(limited > if flags.is_some() { 1000 } else { 0 }, "{limited} under {flags:?}");
    }
}

#[test]
fn a_gate_judges_the_packets_inside_a_listed_tunnel() {
    let in_vxlan = |(second, frame): &(u64, Vec<u8>)| {
        let payload = [&[8, 0, 0, 0, 0, 0, 1, 0], &frame[..]].concat();
        (*second, udp_between((ip("203.0.113.1"), 50_000), (ip("203.0.113.2"), 4789), &payload))
    };
    for family @ [host, _, first] in FAMILIES {
        let attack = flood(first, |from| tcp((from, 40_000), (ip(host), 443), SYN));
        let mut all = [clients(family, 200, 0..END), attack.clone()].concat();
        all.sort_by_key(|(second, _)| *second);
        let scratch = Scratch::new();
        scratch.write("a.pcap", pcap(all.iter().map(in_vxlan)));
        scratch
            .vate(&format!(
                "{REPLAY} a.pcap --set network.decapsulate=['vxlan'] --set alert=[{ALERT}]"
            ))
            .ok();
        let tunnelled: Frames = attack.iter().map(in_vxlan).collect();
        assert!(frames_of(&scratch.read("held.pcap")).iter().eq(while_open(&tunnelled)));
    }
}

#[test]
fn an_alert_from_before_a_restart_finds_a_new_vector() {
    let scratch = Scratch::new();
    let from_port =
        |port| pcap((0..1000).map(|n| (0, reflection(nth("1.0.0.0", n), port, "10.0.0.1"))));
    scratch.write(
        "a.toml",
        format!(
            "{LOOPING}state.file = 'state'\nalert = [{{ name = 'a', above = 500, window = 20 }}]"
        ),
    );
    for (port, name) in [(123, "NTP reflection"), (161, "SNMP reflection")] {
        scratch.write("a.pcap", from_port(port));
        let mut vate = scratch.start(RUN_FILE);
        let http = Http::of(&mut vate);
        eventually(name, || http.get("/api/v1/alerts").1.contains(name).then_some(()));
        let log = vate.stop(Signal::SIGTERM).ok().err;
        assert_eq!(log.contains("alert a: start"), port == 123, "{log}");
    }
}

#[test]
fn after_a_restart_the_hosts_customers_are_still_no_vector() {
    let scratch = Scratch::new();
    let host = "10.0.0.1";
    let vpn = |n| {
        let mut frame = udp_between((nth("2.0.0.0", n), 9), (ip(host), 9), &[0; 400]);
        frame[23] = 50;
        (0, frame)
    };
    let lookup = |n| (0, udp_between((nth("3.0.0.0", n), 53), (ip(host), 5000), &[0; 90]));
    let customers = || (0..150).flat_map(|n| [vpn(n), lookup(n)]);
    let flood = |port| (0..600).map(move |n| (0, reflection(nth("1.0.0.0", n), port, host)));
    let alert = "state.file = 'state'\nalert = [{ name = 'a', above = 600, window = 20 }]";
    scratch.write("a.toml", format!("{LOOPING}{alert}"));
    // The port reads a pipe, so that the flood can come after the customers.
    scratch.shell("mkfifo pipe");
    let ports = "--set dpdk.ports=['net_pcap0,rx_pcap=pipe','net_null1,no-rx=1']";
    let vate = scratch.start(&format!("{RUN_FILE} {ports}"));
    let mut pipe = std::fs::File::options().write(true).open(scratch.path("pipe")).unwrap();
    pipe.write_all(&pcap([])).unwrap();
    let mut send = |frames: Frames| {
        frames.iter().for_each(|(second, frame)| pipe.write_all(&record(*second, frame)).unwrap())
    };
    eventually("a past of thirty slices", || {
        send(customers().collect());
        (vate.so_far().out.lines().count() > 30).then_some(())
    });
    eventually("the start", || {
        send(customers().chain(flood(123)).collect());
        vate.so_far().err.contains("alert a: start").then_some(())
    });
    drop(pipe);
    vate.stop(Signal::SIGTERM).ok();

    scratch.write("a.pcap", pcap(customers().chain(flood(123)).chain(flood(161).take(300))));
    let mut vate = scratch.start(RUN_FILE);
    let http = Http::of(&mut vate);
    let vectors = eventually("the new vector", || {
        let vectors = http.json("/api/v1/alerts")[0]["evidence"]["vectors"].clone();
        vectors.to_string().contains("SNMP").then_some(vectors)
    });
    assert_eq!(vectors.as_array().unwrap().len(), 2, "{vectors}");
}
