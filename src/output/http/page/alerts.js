"use strict";

// The open and the ended alerts, the orders by hand, and the course of the chosen alert. page.js has the helpers.

const LISTED_OPEN = 8;
const LISTED_ENDED = 5;
const past = { most: 10, newest: null };

const describeMatch = (match) =>
  Object.entries(match).map(([key, value]) => `${key.replace("_", " ")} ${value}`).join(", ");
const nameOf = (vector) => vector.name ?? describeMatch(vector.match);

function chosenAlert() {
  const { alerts } = view.overview;
  return alerts.find((alert) => alert.id === view.alert) ?? alerts[0];
}

function attackOf({ evidence }) {
  if (!evidence) return "";
  return [...new Set(evidence.vectors.map(nameOf))].join(", ") || "nothing stands out";
}

function drawAlerts() {
  const { alerts, open_alerts } = view.overview;
  const lineOf = (alert) => {
    const line = tableRow(() => choose(alert.host, alert.id), [
      html("td", { class: alert.ended ? "" : "bad" }, alert.ended ? alert.alert : `▲ ${alert.alert}`),
      html("td", { class: "host" }, alert.host),
      html("td", { class: "number" }, amount(alert.ended ? alert.count : alert.now.count, alert)),
      html("td", { class: "wide" }, attackOf(alert)),
      html("td", { class: "wide" }, alert.ended ? `ended ${clock(alert.ended)}` : `since ${clock(alert.time)}`),
    ]);
    line.classList.toggle("ended", Boolean(alert.ended));
    line.classList.toggle("chosen", alert === chosenAlert());
    return line;
  };
  const lines = alerts.filter((alert) => !alert.ended).slice(0, LISTED_OPEN).map(lineOf);
  if (open_alerts > lines.length) {
    const more = `and ${number(open_alerts - lines.length)} more that are open`;
    lines.push(html("tr", {}, html("td", { colspan: 5, class: "quiet" }, more)));
  }
  lines.push(...alerts.filter((alert) => alert.ended).slice(0, LISTED_ENDED).map(lineOf));
  showRows($("alerts"), lines, "None is open, and none has ended lately.");
}

function drawOrders() {
  const describe = ({ host, limit, until, gate }) =>
    `${host} ${limit === null ? "is released" : `has a limit of ${number(limit)}`} by hand until `
    + `${until.slice(0, 10)} ${clock(until)}${gate ? `; ${short(gate.held)} held` : ""}`;
  const { orders } = view.overview;
  $("orders").hidden = !orders.length;
  $("orders").replaceChildren(...orders.map((order) => html("li", {}, describe(order))));
}

// The list can be long, so it is fetched only when it has a new first entry.
async function drawEnded() {
  const [newest] = await get("ui/ended/1");
  if (newest?.id === past.newest) return;
  const ended = await get(`ui/ended/${past.most + 1}`);
  past.newest = newest?.id;
  const known = (value) => (value === null ? "" : short(value));
  const lasted = (seconds) => (seconds < 120 ? `${seconds} s` : `${number(seconds / 60)} min`);
  $("past").hidden = !ended.length;
  $("more").hidden = ended.length <= past.most;
  $("ended").replaceChildren(...ended.slice(0, past.most).map((end) => html("tr", {},
    html("td", {}, `${end.time.slice(0, 10)} ${clock(end.time)}`),
    html("td", {}, end.alert),
    html("td", { class: "host" }, end.host),
    html("td", { class: "number" }, lasted(end.seconds)),
    html("td", { class: "number" }, amount(end.peak.count, end)),
    html("td", { class: "number wide" }, known(end.peak.packets_per_second)),
    html("td", { class: "number wide" }, known(end.peak.bits_per_second)),
    html("td", { class: "number wide" }, short(end.limited)),
    html("td", { class: "wide" }, [...new Set(end.vectors.map(nameOf))].join(", ")),
  )));
}

function showMoreEnded() {
  Object.assign(past, { most: 10 * past.most, newest: null });
  drawEnded().catch(drawNoAnswer);
}

function drawEvidence(alert) {
  const { evidence, now, ended, limited_per_second } = alert;
  const atStart = ended ? " at the start" : "";
  const shown = [[ended ? "Last count" : "Count", amount(now.count, alert), !ended]];
  shown.push(["Threshold", amount(now.threshold, alert)]);
  if (evidence) {
    shown.push([`Packets/s${atStart}`, short(evidence.packets_per_second)]);
    shown.push([`Bits/s${atStart}`, short(evidence.bits_per_second)]);
  }
  if (now.limit !== null) shown.push(["Limited/s", short(limited_per_second)]);
  if (now.gate) {
    const { known, admitted, unproven, held } = now.gate;
    const verdicts = { Known: known, Admitted: admitted, Unproven: unproven, Held: held };
    shown.push(...Object.entries(verdicts).map(([name, packets]) => [name, short(packets)]));
  } else if (now.limited) {
    shown.push(["Limited in all", short(now.limited)]);
  }
  $("course-figures").replaceChildren(...shown.map(figure));

  const line = (prefix) => (vector) => html("li", {},
    html("b", {}, `${prefix}${Math.round(100 * vector.share)} % ${vector.name ?? ""} `), describeMatch(vector.match));
  const lines = [...(evidence?.vectors ?? []).map(line("")), ...(evidence?.suspects ?? []).map(line("Suspected: "))];
  const none = evidence ? "Nothing stands out from what the host had before." : "There is no evidence.";
  $("vectors").replaceChildren(...(lines.length ? lines : [html("li", {}, none)]));
  $("course-notes").textContent = [
    now.limit !== null && (now.gate
      ? `Known peers pass, and so do strangers that try twice. Each bucket passes ${number(now.limit)} other packets a second.`
      : `The limit lets ${number(now.limit)} of these packets pass each second.`),
    now.gate && alert.unit && "The heaviest peers are cut, to keep the host under the threshold.",
    now.limit !== null && now.dry_run && "This is a dry run: the others are counted as limited, and pass too.",
    now.released && "The host is released by hand, so nothing is held back.",
    evidence?.filter && `Filter: ${evidence.filter}`,
    evidence?.peers.length && `Peers: ${evidence.peers.slice(0, 4).join(", ")}`,
    evidence?.pcap && `Packets: ${evidence.pcap}`,
  ].filter(Boolean).join("\n");
}

async function drawCourse() {
  const alert = chosenAlert();
  $("course").hidden = !alert;
  if (!alert) return;
  $("course-title").textContent = `${alert.alert} on ${alert.host} · ${groupOf(alert)}`;
  $("course-time").textContent = `${alert.time.slice(0, 10)} ${clock(alert.time)}`
    + (alert.ended ? ` to ${clock(alert.ended)}` : "");
  drawEvidence(alert);

  const [course, history] = await Promise.all([get(`ui/course/${alert.id}`), get(`ui/history/${alert.host}`)]);
  if (alert.id !== chosenAlert()?.id) return;
  if (!course.length) return $("course-plot").replaceChildren();
  // The time before the start is known if the host was among the top ones then.
  const isBefore = (row) => Date.parse(row.time) < Date.parse(course[0].time);
  const before = history.filter((row) => row.host === alert.host && groupOf(row) === groupOf(alert) && isBefore(row));
  const points = [...before.map((row) => ({ ...row, threshold: alert.threshold })), ...course];
  const { frame, trace } = countPlot(points, (point) => Math.max(point.count, point.threshold), alert);
  $("course-plot").replaceChildren(
    ...frame,
    svg("polyline", { class: "curve threshold", points: trace((point) => point.threshold) }),
    ...countCurve(trace((point) => point.count)),
  );
}
