//! Events reach their receivers: over failures and crashes, and in each service's format.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use nix::sys::signal::Signal;
use serde_json::Value;

use crate::support::appliance::{Http, LOOPING, RUN_FILE};
use crate::support::namespaces::Namespaces;
use crate::support::traffic::{fan_in, nth, pcap};
use crate::support::webhook::{Answer, Request, Webhook};
use crate::support::{Running, Scratch, eventually};

const SILENT: &str = "--set dpdk.ports=['net_null0,no-rx=1','net_null1,no-rx=1']";

/// Each of so many hosts has a flood, which passes once unless `is_looped`. Each line of `recipients` is
/// an alert's.
fn flooded(hosts: u32, is_looped: bool, recipients: &[String]) -> Scratch {
    let scratch = Scratch::new();
    let flood = |n| fan_in(0, &nth("10.0.0.1", n).to_string(), "1.0.0.0", 60);
    scratch.write("a.pcap", pcap((0..hosts).flat_map(flood)));
    let settings = if is_looped { LOOPING.into() } else { LOOPING.replace(",infinite_rx=1", "") };
    let alert = |(n, lines): (usize, &String)| {
        format!("[[alert]]\nname = '<@here> {n}'\nabove = 20\n{lines}\n")
    };
    let alerts: String = recipients.iter().enumerate().map(alert).collect();
    scratch.write(
        "a.toml",
        format!("{settings}report.min = 20\nwindow.slices = 5\nstate.file = 'state'\n{alerts}"),
    );
    scratch
}

fn start(scratch: &Scratch, options: &str) -> Running {
    scratch.spawn(scratch.command(&format!("{RUN_FILE} {options}")).env("NO_PROXY", "127.0.0.1"))
}

#[test]
fn every_start_gets_its_end_whenever_vate_is_killed_and_though_the_receiver_is_down() {
    let is_up = Arc::new(AtomicBool::new(true));
    let hook = Webhook::new({
        let is_up = is_up.clone();
        move |_, _| if is_up.load(Relaxed) { (200, "", "") } else { (404, "", "") }
    });
    let scratch = flooded(20, false, &[format!("webhook = '{}'", hook.url)]);
    let mut rng = fastrand::Rng::with_seed(1);
    for round in 0..12 {
        is_up.store(round % 4 < 2, Relaxed);
        let mut vate = start(&scratch, "");
        vate.until_row(|_| true);
        // Before the starts are sent, amid them, or amid the ends.
        crate::support::let_pass(Duration::from_millis(
            [0, rng.u64(..60), rng.u64(..1500)][round % 3],
        ));
        vate.stop(Signal::SIGKILL);
    }
    // Even the loss of the state file loses no end.
    scratch.write("state", "damaged");
    is_up.store(true, Relaxed);
    let mut vate = start(&scratch, SILENT);
    let http = Http::of(&mut vate);
    let is_done = || {
        ["\nvate_events_waiting 0", "\nvate_alerts_open 0"]
            .iter()
            .all(|line| http.get("/metrics").1.contains(line))
    };
    eventually("every event to go", || is_done().then_some(()));
    vate.stop(Signal::SIGTERM).ok();

    let mut last_of_id = BTreeMap::new();
    let mut last_of_host = BTreeMap::new();
    for event in hook.taken() {
        let earlier = last_of_id.insert(event["id"].to_string(), event["state"].clone());
        assert!(earlier.is_some() || event["state"] == "start", "an end without a start: {event}");
        last_of_host.insert(event["host"].to_string(), event["state"].clone());
    }
    assert!(
        last_of_id.len() >= 20
            && last_of_id.values().chain(last_of_host.values()).all(|state| state == "end"),
        "{last_of_id:?}"
    );
}

#[test]
fn a_refusal_is_final_or_waited_out_as_the_receiver_says_and_its_reason_is_logged() {
    let hook = Webhook::new(|request, earlier| {
        match (request.body["host"].as_str().unwrap(), earlier.len()) {
            (_, 0) => (429, "Retry-After: 2\r\n", "slow down"),
            ("10.0.0.1", _) => (422, "", "no such\ncustomer"),
            ("10.0.0.2", _) => (403, "", ""),
            _ => (204, "", ""),
        }
    });
    let scratch = flooded(3, false, &[format!("webhook = '{}'", hook.url)]);
    let mut vate = start(&scratch, "");
    let http = Http::of(&mut vate);
    let states_of = |host: &str| -> Vec<String> {
        let own =
            hook.requests().into_iter().skip(1).filter(|request| request.body["host"] == host);
        own.map(|request| request.body["state"].as_str().unwrap().into()).collect()
    };
    eventually("three attempts", || (states_of("10.0.0.2").len() >= 3).then_some(()));
    assert!(states_of("10.0.0.1") == ["start", "end"] && states_of("10.0.0.3") == ["start", "end"]);
    assert!(states_of("10.0.0.2").iter().all(|state| state == "start"));
    assert!(hook.requests()[1].at - hook.requests()[0].at >= Duration::from_secs(2));
    vate.until_logged("for 10.0.0.1: it answered 422 Unprocessable Entity: no such customer");
    assert!(http.get("/metrics").1.contains("\nvate_events_waiting 2"));
    assert!(
        http.get("/healthz?verbose").1.contains("failed  events: the webhook on 127.0.0.1 fails")
    );

    // With the URL mended, the events that waited go there.
    let mended = Webhook::new(|_, _| (200, "", ""));
    let settings = String::from_utf8(scratch.read("a.toml")).unwrap();
    scratch.write("a.toml", settings.replace(&hook.url, &mended.url));
    vate.signal(Signal::SIGHUP);
    eventually("the two events", || (mended.taken().len() == 2).then_some(()));
}

/// The text of a message that keeps a chat service's documented rules.
fn text_for(service: &str, Request { body, bytes, .. }: &Request) -> Option<String> {
    let text = match service {
        "slack" => {
            body["text"].as_str().filter(|text| text.len() <= 4000 && !text.contains(['<', '>']))?
        }
        "discord" => {
            body["allowed_mentions"]["parse"].as_array().filter(|kinds| kinds.is_empty())?;
            body["content"].as_str().filter(|text| text.chars().count() <= 2000)?
        }
        _ => {
            let attachment = &body["attachments"][0];
            let is_card = body["type"] == "message"
                && attachment["contentType"] == "application/vnd.microsoft.card.adaptive"
                && attachment["content"]["type"] == "AdaptiveCard"
                && attachment["content"]["version"].is_string();
            let text = attachment["content"]["body"][0]["text"].as_str()?;
            Some(text).filter(|&text| is_card && *bytes <= 28_000 && body["text"] == text)?
        }
    };
    (!text.is_empty()).then(|| text.into())
}

fn chat(service: &'static str) -> Webhook {
    Webhook::new(move |request, earlier| -> Answer {
        if earlier.last().is_some_and(|last| request.at - last.at < Duration::from_secs(1)) {
            (429, "Retry-After: 1\r\n", "rate_limited")
        } else if text_for(service, request).is_none() {
            (400, "", "invalid_payload")
        } else {
            (200, "", "ok")
        }
    })
}

#[test]
fn a_flood_of_alerts_is_a_few_messages_that_each_chat_service_takes() {
    const SERVICES: [&str; 3] = ["slack", "discord", "teams"];
    let hooks = SERVICES.map(chat);
    let recipients = [0, 1, 2]
        .map(|n| format!("webhook = '{}'\nwebhook_format = '{}'", hooks[n].url, SERVICES[n]));
    let scratch = flooded(700, false, &recipients);
    let vate = start(&scratch, "");
    for (service, hook) in SERVICES.into_iter().zip(&hooks) {
        let texts = || {
            hook.requests()
                .iter()
                .map(|request| text_for(service, request).unwrap())
                .collect::<Vec<_>>()
        };
        let count_in = |text: &String, state: &str| match text.strip_prefix("vate: ") {
            Some(heading) => heading
                .split(['\n', ' '])
                .nth(if state == "start" { 0 } else { 3 })
                .unwrap()
                .parse()
                .unwrap(),
            None => text.matches(&format!(": {state} for")).count(),
        };
        let told = |state| texts().iter().map(|text| count_in(text, state)).sum::<usize>();
        eventually("all events", || (told("start") == 700 && told("end") == 700).then_some(()));
        assert!(
            hook.requests().len() <= 4 && hook.taken().len() == hook.requests().len(),
            "{:?}",
            texts()
        );
    }
    vate.stop(Signal::SIGTERM).ok();

    let takes_more =
        |hook: &Webhook| hook.requests().last().unwrap().at.elapsed() > Duration::from_secs(1);
    eventually("the chats to take messages again", || hooks.iter().all(takes_more).then_some(()));
    let trial = || {
        scratch.spawn(scratch.command("test-alert -c a.toml").env("NO_PROXY", "127.0.0.1")).wait()
    };
    assert_eq!(trial().ok().out.matches("the webhook on 127.0.0.1 took the").count(), 6);
    let last = text_for("slack", hooks[0].requests().last().unwrap()).unwrap();
    assert!(last.starts_with("vate alert `&lt;@here&gt;` 0: end for 192.0.2.1"), "{last}");
    scratch.write("a.toml", "alert = [{ name = 'a', above = 1, exec = ['false'] }]");
    assert!(
        trial()
            .ends(1, "2 events did not arrive")
            .out
            .contains("did not take the start: it ended with exit")
    );
}

#[test]
fn a_real_alertmanager_has_an_open_alert_over_its_own_restart_and_resolves_it_at_the_end() {
    let Some(net) = Namespaces::new() else { return };
    net.scratch.write("am.yml", "route: { receiver: nobody }\nreceivers: [{ name: nobody }]");
    let alertmanager = || {
        let options = "--config.file am.yml --storage.path am --web.listen-address 127.0.0.1:9093 --cluster.listen-address=";
        net.begin("box", &format!("exec prometheus-alertmanager {options}"))
    };
    let active = || {
        let text = net
            .shell("box", "curl --silent --noproxy '*' 127.0.0.1:9093/api/v2/alerts || true")
            .out;
        serde_json::from_str::<Vec<Value>>(&text).ok()
    };
    let webhook =
        "webhook = 'http://127.0.0.1:9093/api/v2/alerts'\nwebhook_format = 'alertmanager'";
    let files = flooded(2, true, &[webhook.into()]);
    ["a.pcap", "a.toml"].into_iter().for_each(|name| net.scratch.write(name, files.read(name)));

    let mut vate = net.vate(RUN_FILE);
    vate.until_logged("will be tried again");
    let first = alertmanager();
    let alerts = eventually("both alerts", || active().filter(|alerts| alerts.len() == 2));
    assert!(
        alerts[0]["labels"]["alertname"] == "<@here> 0"
            && alerts[0]["annotations"]["summary"].is_string()
    );
    first.stop(Signal::SIGTERM);
    let second = alertmanager();
    eventually("both alerts again", || active().filter(|alerts| alerts.len() == 2));

    vate.stop(Signal::SIGKILL);
    let vate = net.vate(&format!("{RUN_FILE} {SILENT}"));
    eventually("them to be resolved", || active().filter(Vec::is_empty));
    vate.stop(Signal::SIGTERM).ok();
    second.stop(Signal::SIGTERM);
}

#[test]
fn a_program_that_a_reload_takes_away_still_gets_the_end_of_its_start() {
    let scratch = flooded(1, false, &["hold = '2s'\nexec = ['tee', '-a', 'events']".into()]);
    let vate = start(&scratch, "");
    crate::alerts::events_in(&scratch, "events", 1);
    scratch.shell("sed -i /^exec/d a.toml");
    vate.signal(Signal::SIGHUP);
    assert_eq!(crate::alerts::events_in(&scratch, "events", 2)[1]["state"], "end");
}

#[test]
fn a_slow_program_that_rewrites_a_file_loses_no_host() {
    let exec = "exec = ['sh', '-c', 'old=$(cat events); sleep 1.2; (echo \"$old\"; cat) | grep . > new; mv new events']";
    let scratch = flooded(4, true, &[exec.into()]);
    scratch.write("events", "");
    let _vate = start(&scratch, "");
    let events = crate::alerts::events_in(&scratch, "events", 4);
    let hosts: Vec<_> = events.iter().map(|event| event["host"].as_str().unwrap()).collect();
    assert_eq!(hosts.iter().collect::<std::collections::BTreeSet<_>>().len(), 4, "{hosts:?}");
}

#[test]
fn a_program_that_is_running_at_the_exit_does_not_outlive_vate() {
    let scratch =
        flooded(1, true, &["exec = ['sh', '-c', 'touch began; sleep 8; touch ended']".into()]);
    let vate = start(&scratch, "");
    eventually("the program", || scratch.path("began").exists().then_some(()));
    let log = vate.stop(Signal::SIGTERM).ok().err;
    assert!(scratch.path("ended").exists() && !log.contains("has not had all"), "{log}");
}

#[test]
fn a_password_in_a_url_is_decoded() {
    let hook = Webhook::new(|_, _| (200, "", ""));
    let url = hook.url.replace("//", "//me:p%40ss@");
    let scratch = flooded(1, false, &[format!("webhook = '{url}'")]);
    scratch.spawn(scratch.command("test-alert -c a.toml").env("NO_PROXY", "127.0.0.1")).wait().ok();
    let head = &hook.requests()[0].head;
    let told: Vec<_> =
        head.iter().filter_map(|line| line.strip_prefix("authorization: ")).collect();
    assert_eq!(told, [format!("Basic {}", scratch.shell("printf me:p@ss | base64").out.trim())]);
}

#[test]
fn a_program_that_gets_events_from_before_a_restart_inherits_no_descriptor() {
    let exec = "exec = ['sh', '-c', 'test -e go && exec ls -l /proc/self/fd > descriptors']";
    let scratch = flooded(1, false, &[exec.into()]);
    let mut vate = start(&scratch, "");
    vate.until_logged("will be tried again");
    vate.stop(Signal::SIGKILL);
    scratch.write("go", "");
    let _vate = start(&scratch, "--set dpdk.mode=tap");
    let listed = || std::fs::read_to_string(scratch.path("descriptors")).ok();
    let listing = eventually("the program", || listed().filter(|text| text.contains(" 3 -> ")));
    // The standard three, and the folder that ls reads.
    assert_eq!(listing.matches(" -> ").count(), 4, "{listing}");
}
