//! The page in Chromium, and `vate top` in a terminal.

use nix::sys::signal::Signal;

use crate::support::appliance::{Http, LOOPING, RUN_FILE};
use crate::support::traffic::{fan_in, pcap};
use crate::support::{Running, Scratch, eventually};
use crate::watch::appliance;

const TMUX: &str = "LC_ALL=C.UTF-8 tmux -S socket";
const LONG_ADDRESS: &str = "2001:db8:aaaa:bbbb:cccc:dddd:eeee:ffff";

/// Most of its packets are not inside, its saves fail, and one of its measures has no rows.
fn ailing_appliance() -> (Scratch, Running, Http) {
    let scratch = Scratch::new();
    let frames =
        [fan_in(0, LONG_ADDRESS, "3fff::", 20_000), fan_in(0, "192.0.2.1", "1.0.0.0", 30_000)];
    scratch.write("a.pcap", pcap(frames.concat()));
    let tables =
        "[[measure]]\n[[measure]]\ncount = 'destinations'\n[[alert]]\nname = 'flood'\nabove = 4000";
    let settings = LOOPING.replace("10.0.0.0/8", "2001:db8::/32");
    scratch.write("a.toml", format!("{settings}state.file = 'gone/state'\n{tables}"));
    let mut vate = scratch.start(RUN_FILE);
    let http = Http::of(&mut vate);
    vate.until_logged("alert flood: start");
    // Most packets are skipped only once the capture has gone round a few times.
    http.until_received(500_000);
    // Hints come from samples of the counters, and the alert can start before the first.
    eventually("the hint", || http.get("/ui/overview").1.contains("were skipped").then_some(()));
    (scratch, vate, http)
}

pub fn start_top(scratch: &Scratch, http: &Http, columns: u32, before: &str) {
    let top = format!("timeout --foreground 100 $VATE top {}", http.option());
    scratch
        .shell(&format!("{TMUX} new -d -x {columns} -y 30 \"{before} {top}; echo \\$? > status\""));
}

/// Waits until the terminal has all of `words`.
#[track_caller]
pub fn until_shown(scratch: &Scratch, words: &[&str]) -> String {
    eventually(words[0], || {
        let screen = scratch.shell(&format!("{TMUX} capture-pane -p")).out;
        let is_whole = words.iter().all(|word| screen.contains(word));
        (is_whole && !screen.contains("\n0 packets/s")).then_some(screen)
    })
}

fn until_top_has_quit(scratch: &Scratch) {
    eventually("it to quit", || {
        std::fs::read(scratch.path("status")).ok().filter(|status| status == b"0\n")
    });
}

#[test]
fn top_shows_hosts_trends_rates_and_latencies_in_a_terminal() {
    let (scratch, _vate, http) = appliance("");
    start_top(&scratch, &http, 100, "");
    until_shown(
        &scratch,
        &["over 500ms", "10.0.0.1", "▇", "alert", "packets/s", "unmeasured", "preserve"],
    );
    scratch.shell(&format!("{TMUX} send-keys Tab"));
    until_shown(&scratch, &["over 30s"]);
    scratch.shell(&format!("{TMUX} send-keys q"));
    until_top_has_quit(&scratch);
}

#[test]
fn top_shows_what_is_wrong_in_80_columns_and_ends_with_its_terminal() {
    let (scratch, vate, http) = ailing_appliance();
    // The shell outlives the terminal, and passes no SIGHUP on.
    start_top(&scratch, &http, 80, "trap true HUP;");
    let words = [
        LONG_ADDRESS,
        "were skipped",
        "state: state.file is",
        "net_pcap0 is up",
        "1 of 2",
        "against 4,000",
        "stands",
    ];
    let screen = until_shown(&scratch, &words);
    let row = screen.lines().find(|line| line.starts_with(LONG_ADDRESS)).unwrap();
    assert!(row.contains(" – ") && row.contains("alert"), "{screen}");

    vate.signal(Signal::SIGSTOP);
    until_shown(&scratch, &["s OLD: the appliance does not answer"]);
    scratch.shell(&format!("{TMUX} kill-server"));
    until_top_has_quit(&scratch);
}

/// The page after 4.5 s of its own time.
pub fn drawn(scratch: &Scratch, url: &str) -> String {
    let browse = format!(
        "[[ $EUID != 0 ]] || root=--no-sandbox
        timeout 100 chromium --headless ${{root:-}} --disable-gpu --disable-quic --no-first-run --disable-sync \
            --disable-background-networking --disable-component-update --user-data-dir=profile \
            --host-resolver-rules='MAP * ~NOTFOUND, EXCLUDE 127.0.0.1' \
            --virtual-time-budget=4500 --dump-dom {url}"
    );
    scratch.shell(&browse).out
}

#[test]
fn chromium_draws_the_page_from_the_appliance_alone() {
    let (scratch, _vate, http) = appliance("");
    let page = http.get("/").1;
    assert!(
        !page.contains("src=") && page.matches("http").count() == 1,
        "only SVG's namespace is a URL"
    );
    let dom = drawn(&scratch, &format!("http://{}/", http.address));
    let drawn = dom.split("<style>").next().unwrap();
    for part in [
        "cpu engine",
        "10.0.0.1 ▲",
        "▲ flood",
        "<polygon class=\"band\"",
        "The band is the 95 % interval",
        "p99 ",
        "&lt;b&gt;\"x\\ over",
        "net_pcap0 is up",
        "<polyline class=\"curve threshold\"",
        "Bits/s",
    ] {
        assert!(drawn.replace("cuda engine", "cpu engine").contains(part), "{part} in {drawn}");
    }
    assert!(!drawn.contains("NaN") && !drawn.contains("undefined") && !drawn.contains("<b><"));
}

/// The page's own code on a phone's screen, with `fetch` giving the appliance's recorded answers
/// and then running `afterwards`. Gives the page, and how far it overflows to the side.
fn drawn_on_a_phone(scratch: &Scratch, http: &Http, afterwards: &str) -> (String, u32) {
    let paths = [
        "overview",
        &format!("history/{LONG_ADDRESS}"),
        &format!("uncounted/{LONG_ADDRESS}"),
        "uncounted/192.0.2.1",
    ];
    let answers: serde_json::Map<_, _> = paths
        .iter()
        .map(|path| (format!("ui/{path}"), http.json(&format!("/ui/{path}"))))
        .collect();
    let recorded = format!(
        "<script>const answers = {}; fetch = async (path) => Response.json(answers[path] ?? []);
        setTimeout(() => {{ {afterwards} }}, 100)</script>",
        serde_json::Value::from(answers)
    );
    let page = http.get("/").1.replacen("<header>", &format!("{recorded}<header>"), 1);
    let frame = format!(
        "<iframe width=360 height=800 srcdoc=\"{}\"></iframe><script>setTimeout(() => {{
            const page = frames[0].document.documentElement;
            const boxes = [page, ...page.querySelectorAll('section')];
            const overflow = Math.max(...boxes.map((box) => box.scrollWidth - box.clientWidth));
            page.querySelectorAll('script, style').forEach((node) => node.remove());
            document.body.textContent = `${{page.innerHTML.replaceAll('<', '[')}}overflow ${{overflow}} `;
        }}, 4400)</script>",
        page.replace('&', "&amp;").replace('"', "&quot;")
    );
    scratch.write("phone.html", frame);
    let dom = drawn(scratch, &format!("file://{}", scratch.path("phone.html").display()));
    let (page, overflow) = dom.rsplit_once("overflow ").unwrap();
    (page.replace("&gt;", "]"), overflow.split(' ').next().unwrap().parse().unwrap())
}

#[test]
fn the_page_shows_what_is_wrong_on_a_phone_and_never_looks_live_without_an_answer() {
    let (scratch, _vate, http) = ailing_appliance();
    let (page, overflow) = drawn_on_a_phone(&scratch, &http, "");
    for part in [
        LONG_ADDRESS,
        "class=\"failed\"]cpu engine",
        "were skipped",
        "gone/state",
        "destinations over 30 s",
    ] {
        assert!(page.replace("cuda engine", "cpu engine").contains(part), "{part} in {page}");
    }
    assert!(overflow == 0 && !page.contains("stale"), "{overflow} pixels over");

    let reload = "answers['ui/overview'].groups.pop(); choose('192.0.2.1')";
    let (page, _) = drawn_on_a_phone(&scratch, &http, reload);
    assert!(
        page.contains("it is not in network.inside") && !page.contains("destinations over"),
        "{page}"
    );

    // A frozen appliance neither answers nor refuses.
    let freeze = "fetch = (_, { signal }) => new Promise((_, fail) => (signal.onabort = fail))";
    let (page, _) = drawn_on_a_phone(&scratch, &http, freeze);
    assert!(
        page.contains("No answer from the appliance; all below is from") && page.contains("stale"),
        "{page}"
    );
}
