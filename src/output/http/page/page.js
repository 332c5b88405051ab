// The header, the top hosts, a host's history, the latencies and the exporters.

const STAGES = {
  forward: "#2f81f7", queue: "#8b96a5", scan: "#1fa971",
  estimate: "#e8871e", preserve: "#a371f7", report: "#e5484d",
};
const UNITS = { packets_per_second: "pps", bits_per_second: "b/s" };
const PLOT = { left: 70, right: 590, top: 8, bottom: 178 };
const $ = (id) => document.getElementById(id);
const LEVELS = ["ok", "warning", "failed"];
// A frozen appliance takes the connection and never answers. A query may wait 1.5 s for its slice.
const ANSWER_MILLIS = 3000;
const view = { host: null, alert: null, overview: null, answeredAt: null, staleTimer: null, queried: [] };

// All text goes in as text nodes, so a name from the configuration is never markup.
function fill(node, attributes, children) {
  Object.entries(attributes).forEach(([name, value]) => node.setAttribute(name, value));
  node.append(...children);
  return node;
}
const html = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

const number = (value) => Math.round(value).toLocaleString("en");
// English has B for a billion, which beside "Bits/s" would read as bytes.
const short = (value) =>
  value.toLocaleString("en", { notation: "compact", maximumSignificantDigits: 3 }).replace("B", "G");
const clock = (time) => new Date(time).toISOString().slice(11, 19);
const unitOf = ({ measure }) => UNITS[view.overview.groups.find((group) => group.measure === measure)?.unit];
const interval = (row) =>
  row.high === null ? `${amount(row.low, row)} or more` : `${amount(row.low, row)} – ${amount(row.high, row)}`;
const groupOf = (row) => `${row.measure} over ${span(row.window * view.overview.slice_millis)}`;
const scale = (low, high, from, to) => (value) =>
  from + ((value - low) / (high - low || 1)) * (to - from);

// Writes a count of the measure of `row`, which may also be an alert. A rate gets its unit.
function amount(value, row) {
  if (!unitOf(row)) return number(value);
  const sizes = [[1e12, "T"], [1e9, "G"], [1e6, "M"], [1e3, "k"], [1, ""]];
  const [size, prefix] = sizes.find(([size]) => value >= size) ?? sizes.at(-1);
  return `${Number((value / size).toPrecision(3))} ${prefix}${unitOf(row)}`;
}

function span(millis) {
  const units = [[3600000, "h"], [60000, "min"], [1000, "s"], [1, "ms"]];
  const [size, unit] = units.find(([size]) => millis % size === 0);
  return `${millis / size} ${unit}`;
}

function duration(nanos) {
  const units = [[1e9, "s"], [1e6, "ms"], [1e3, "µs"], [1, "ns"]];
  const [size, unit] = units.find(([size]) => nanos >= size) ?? units[3];
  return `${Number((nanos / size).toPrecision(3))} ${unit}`;
}

async function get(path) {
  const headers = sessionStorage.token ? { Authorization: `Bearer ${sessionStorage.token}` } : {};
  const response = await fetch(path, { headers, signal: AbortSignal.timeout(ANSWER_MILLIS) });
  $("login").hidden = response.status !== 401;
  if (!response.ok) throw new Error(await response.text());
  return response.json();
}

// Returns a plot's grid lines and labels. Each tick in `across` and `up` is a position and a label.
function axes(across, up) {
  const label = (x, y, anchor, text) => svg("text", { x, y, "text-anchor": anchor }, text);
  return [
    ...up.map(([y]) => svg("line", { class: "grid", x1: PLOT.left, x2: PLOT.right, y1: y, y2: y })),
    ...up.map(([y, text]) => label(PLOT.left - 8, y + 4, "end", text)),
    ...across.map(([x, text]) => label(x, 196, x > PLOT.right - 20 ? "end" : "middle", text)),
  ];
}

// Scales a plot to `rows`, which are in the order of their times. Returns its axes as `frame`, and
// a function `trace` that returns the points of one of the rows' values. `subject` names their measure.
function countPlot(rows, highestOf, subject) {
  const label = (count) => (unitOf(subject) ? amount(count, subject) : short(count));
  const [first, end] = [rows[0], rows.at(-1)].map((row) => Date.parse(row.time));
  const highest = Math.max(4, ...rows.map(highestOf));
  const power = 10 ** Math.floor(Math.log10(highest / 4));
  const step = power * [1, 2, 5, 10].find((factor) => 4 * factor * power >= highest);
  const levels = Array.from({ length: Math.ceil(highest / step) + 1 }, (_, level) => level * step);
  const x = scale(first, end, PLOT.left, PLOT.right);
  const y = scale(0, levels.at(-1), PLOT.bottom, PLOT.top);
  const times = [0, 1, 2, 3, 4].map((quarter) => first + (quarter * (end - first)) / 4);
  return {
    frame: axes(times.map((time) => [x(time), clock(time)]), levels.map((count) => [y(count), label(count)])),
    trace: (value) => rows.map((row) => [x(Date.parse(row.time)), y(value(row))]),
  };
}

const countCurve = (points) => [
  svg("polyline", { class: "curve", points }),
  svg("circle", { cx: points.at(-1)[0], cy: points.at(-1)[1], r: 3, fill: "var(--accent)" }),
];

const figure = ([name, value, isBad]) =>
  html("div", {}, html("dt", {}, name), html("dd", { class: isBad ? "bad" : "" }, value));

function tableRow(onChoice, cells) {
  const row = html("tr", { tabindex: 0 }, ...cells);
  row.onpointerdown = onChoice;
  row.onkeydown = (event) => event.key === "Enter" && onChoice();
  return row;
}

function showRows(body, rows, otherwise) {
  const focused = [...body.children].indexOf(document.activeElement);
  const none = html("tr", {}, html("td", { colspan: 5, class: "quiet" }, otherwise));
  body.replaceChildren(...(rows.length ? rows : [none]));
  body.children[focused]?.focus();
}

function drawHeader() {
  const { engine, time, parts, links, totals, dropped, rates, pool_load, overfull } = view.overview;
  const worst = LEVELS.findLast((level) => parts.some((part) => part.level === level));
  document.body.classList.remove("stale");
  $("status").className = worst;
  $("status").textContent = [
    engine ? `${engine} engine` : "No engine is at work",
    time ? `${clock(time)} UTC` : "waiting for the first slice",
  ].join(" · ");

  const skipped = Object.values(totals.skipped).reduce((sum, count) => sum + count, 0);
  const figures = [
    ["Packets a second", short(rates.packets), false],
    ["Pool load", `${(100 * pool_load).toFixed(1)} %`, overfull],
    ["Skipped", short(skipped), skipped > totals.packets / 2],
    ["Unmeasured", short(totals.unmeasured), totals.unmeasured],
    ["Missed", short(totals.missed), totals.missed],
    ["Refused", short(totals.refused), totals.refused],
    ["Dropped", short(dropped), dropped],
    ["Limited", short(totals.limited), totals.limited],
  ];
  $("figures").replaceChildren(...figures.map(figure));

  $("links").replaceChildren(...links.map(({ port, is_up, text }) =>
    html("span", { class: is_up ? "" : "bad" }, `${port} is ${text}`)));
  $("links").hidden = !links.length;

  const problems = parts.filter((part) => part.level !== "ok");
  $("problems").replaceChildren(...problems.map(({ part, level, text }) =>
    html("li", { class: level }, html("b", {}, part), `: ${text}`)));
  $("problems").hidden = !problems.length;
}

function drawNoAnswer() {
  const since = view.answeredAt ? `; all below is from ${clock(view.answeredAt)} UTC` : "";
  document.body.classList.add("stale");
  $("status").className = "failed";
  $("status").textContent = $("login").hidden ? `No answer from the appliance${since}` : "A token is needed";
}

// Rebuilds the menu only when the configuration has changed, since rebuilding closes an open menu.
function drawMenu() {
  const menu = $("group");
  const groups = view.overview.groups.map(groupOf);
  if (String(groups) === String([...menu.options].map((option) => option.value))) return;
  const chosen = menu.value;
  menu.replaceChildren(...groups.map((group) => html("option", { value: group }, group)));
  if (groups.includes(chosen)) menu.value = chosen;
}

function drawTop() {
  const rows = view.overview.top.filter((row) => groupOf(row) === $("group").value);
  view.host ??= rows[0]?.host;
  showRows($("top"), rows.map((row) => {
    // A steady count lies flat in the middle, and its noise stays small.
    const [least, most] = [Math.min(...row.trend), Math.max(...row.trend)];
    const [middle, reach] = [(least + most) / 2, Math.max((most - least) / 2, most / 5)];
    const [x, y] = [scale(0, row.trend.length - 1, 0, 110), scale(middle - reach, middle + reach, 19, 1)];
    const points = row.trend.map((count, slice) => [x(slice), y(count)]);
    const line = tableRow(() => choose(row.host), [
      html("td", { class: row.is_alerted ? "host bad" : "host" }, row.host, row.is_alerted ? " ▲" : ""),
      html("td", { class: "number count" }, amount(row.count, row)),
      html("td", { class: "number quiet" }, interval(row), row.partial ? ", partial" : ""),
      html("td", { class: "wide" }, svg("svg", { viewBox: "0 0 110 20" }, svg("polyline", { class: "curve", points }))),
    ]);
    line.classList.toggle("chosen", row.host === view.host);
    return line;
  }), `No host has reached ${unitOf(view.overview.groups[$("group").selectedIndex]) ? "the measure's min" : "report.min"}.`);
}

// Plots the chosen host's counts. The server remembers only the top hosts, so the page asks for any
// other host's count for as long as that host is chosen.
async function drawHistory() {
  const host = view.host;
  if (!host) return;
  const { measure } = view.overview.groups[$("group").selectedIndex];
  const uncounted = (await get(`ui/uncounted/${host}`)).find((reason) => reason.measure === measure);
  if (host !== view.host) return;
  if (uncounted) throw new Error(`This address is not counted: ${uncounted.why}.`);
  let rows = await get(`ui/history/${host}`);
  const isInGroup = (row) => groupOf(row) === $("group").value;
  if (rows.findLast(isInGroup)?.time < view.overview.time || !rows.some(isInGroup)) {
    const answer = await get(`api/v1/hosts/${host}`);
    if (host !== view.host) return;
    view.queried = [...view.queried, ...answer].slice(-2000);
    rows = [...rows, ...view.queried].sort((a, b) => Date.parse(a.time) - Date.parse(b.time));
  }
  if (host !== view.host) return;
  rows = rows.filter(isInGroup);
  const last = rows.at(-1);
  $("chosen").textContent = last ? `${last.host} · ${groupOf(last)}` : host;
  $("caption").textContent = !last ? "This measure has no such host."
    : `Now ${amount(last.count, last)}. The band is the 95 % interval: ${interval(last)}.`
      + (rows.some((row) => row.partial) ? " Shaded windows are partial." : "");
  if (!last) return $("history").replaceChildren();

  const { frame, trace } = countPlot(rows, (row) => row.high ?? row.count, last);
  const counts = trace((row) => row.count);
  const shades = rows.flatMap((row, index) => !row.partial || index === 0 ? [] : svg("rect", {
    class: "partial", x: counts[index - 1][0], width: counts[index][0] - counts[index - 1][0],
    y: PLOT.top, height: PLOT.bottom - PLOT.top,
  }));
  const band = [...trace((row) => row.high ?? row.count), ...trace((row) => row.low).reverse()];
  $("history").replaceChildren(...frame, ...shades, svg("polygon", { class: "band", points: band }), ...countCurve(counts));
}

// Plots each stage's percentiles. Each step to the right adds a nine (90 %, 99 %, 99.9 %), and each
// step up is a power of ten.
function drawLatency() {
  const stages = Object.entries(view.overview.latency);
  if (!stages.length) return;
  const powers = stages.flatMap(([, { histogram, max }]) => [histogram[0][0] || 1, max || 1]).map(Math.log10);
  const [low, high] = [Math.floor(Math.min(...powers)), Math.ceil(Math.max(...powers))];
  const [x, y] = [scale(0, 4, PLOT.left, PLOT.right), scale(low, high, PLOT.bottom, PLOT.top)];
  const curves = stages.map(([stage, { histogram, count }]) => {
    let [index, seen] = [0, histogram[0][1]];
    const points = Array.from({ length: 81 }, (_, step) => {
      while (seen < count * (1 - 10 ** (-step / 20))) seen += histogram[++index][1];
      return [x(step / 20), y(Math.log10(histogram[index][0] || 1))];
    });
    return svg("polyline", { class: "curve", style: `stroke: ${STAGES[stage]}`, points });
  });
  const across = [50, 90, 99, 99.9, 99.99].map((p) => [x(-Math.log10(1 - p / 100)), `${p} %`]);
  const up = Array.from({ length: high - low + 1 }, (_, n) => [y(low + n), duration(10 ** (low + n))]);
  $("latency").replaceChildren(...axes(across, up), ...curves);
  $("legend").replaceChildren(...stages.map(([stage, { p99 }]) => html("span", {},
    html("span", { style: `color: ${STAGES[stage]}` }, "● "), `${stage} `,
    html("span", { class: "quiet" }, `p99 ${duration(p99)}`))));
}

function drawExporters() {
  const { flows } = view.overview;
  $("flows").hidden = !flows;
  if (!flows) return;
  const byReason = (counts) => Object.entries(counts).map(([why, count]) => `${number(count)} ${why}`).join(", ");
  $("refused").textContent = byReason(flows.refused) && `Datagrams refused: ${byReason(flows.refused)}`;
  showRows($("exporters"), flows.exporters.map((exporter) => html("tr", {},
    html("td", { class: "host" }, exporter.address),
    html("td", { class: "wide" }, exporter.protocols.join(", ")),
    html("td", {}, exporter.last_seen ? clock(exporter.last_seen) : "never"),
    html("td", { class: "number" }, number(exporter.records)),
    html("td", {}, exporter.sampling.length ? `1 in ${exporter.sampling.join(", ")}` : "unknown"),
    html("td", { class: "host" }, byReason(exporter.skipped)),
  )), "None has sent anything.");
}

function redraw() {
  drawTop();
  drawAlerts();
  drawCourse().catch(() => $("course-plot").replaceChildren());
  return drawHistory().catch((error) => {
    $("chosen").textContent = view.host;
    $("caption").textContent = error.message;
    $("history").replaceChildren();
  });
}

function choose(host, alert = view.alert) {
  Object.assign(view, { host, alert, queried: [] });
  if (view.overview) redraw();
}

async function refresh() {
  const pause = new Promise((resolve) => setTimeout(resolve, 1000));
  try {
    view.overview = await get("ui/overview");
    view.answeredAt = Date.now();
    clearTimeout(view.staleTimer);
    view.staleTimer = setTimeout(drawNoAnswer, ANSWER_MILLIS);
    drawHeader();
    drawMenu();
    drawLatency();
    drawExporters();
    drawOrders();
    await Promise.all([redraw(), drawEnded()]);
  } catch {
    drawNoAnswer();
  }
  pause.then(refresh);
}

$("group").onchange = redraw;
$("more").onclick = showMoreEnded;
$("search").onsubmit = (event) => {
  event.preventDefault();
  choose($("address").value.trim() || null);
};
$("login").onsubmit = (event) => {
  event.preventDefault();
  sessionStorage.token = $("token").value.trim();
};
refresh();
