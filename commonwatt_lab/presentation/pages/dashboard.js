// Shows the market's state. Users' text only ever goes in through textContent.
"use strict";

const POLL_MS = 700;
const TONES = { settled: "good", negotiating: "warn", impasse: "bad", stopped: "bad" };
const byId = (id) => document.getElementById(id);
const shown = new Map();

function figure(value, among = 0) {
  if (value === null || value === undefined) return "–";
  if (Math.abs(value) <= 1e-12 * among) return "0";
  const size = Math.abs(value);
  if (size < 1e-3 || size >= 1e9) return value.toExponential(3);
  return value.toLocaleString("en", { minimumFractionDigits: 4, maximumFractionDigits: 4 });
}

const inOrder = new Intl.Collator("en", { numeric: true }).compare;
const whole = (count) => count.toLocaleString("en");
const seconds = (ms) => (typeof ms === "number" ? `${(ms / 1000).toFixed(2)} s` : "–");
const counted = (count, noun) => `${whole(count)} ${noun}${count === 1 ? "" : "s"}`;

function element(tag, content, className = "") {
  const made = Object.assign(document.createElement(tag), { className });
  made.append(...[content].flat());
  if (typeof content === "string" && content.length > 24) made.title = content;
  return made;
}

function fillTable(id, rows) {
  byId(id).replaceChildren(...rows.map((row) => element("tr", row.map((cell) => element("td", cell)))));
}

// Redrawing what has not changed would lose the reader's selection and swallow clicks.
function ifChanged(name, value, draw) {
  const text = JSON.stringify(value);
  if (shown.get(name) !== text) draw(value);
  shown.set(name, text);
}

function say(id, text) {
  Object.assign(byId(id), { textContent: text ?? "", hidden: !text });
}

function showRounds({ rounds, sample, negotiating }) {
  const probing = negotiating && rounds.fallback;
  const { last } = rounds;
  byId("now-g").textContent = probing ? "probing" : figure(last?.g);
  byId("now-price").textContent = probing ? "probing" : figure(last?.price);
  byId("now-round").textContent = last ? whole(rounds.count) : "–";
  byId("now-residual").textContent = last?.residual?.toExponential(1) ?? "–";
  byId("now-latency").textContent = last ? `${rounds.median_ms.toFixed(rounds.median_ms < 100 ? 2 : 0)} ms` : "–";
  const marks = rounds.fallback ? [[rounds.fallback + 0.5, "fallback to probe"]] : [];
  const common = { x: "round", revision: rounds.negotiation, marks };
  const line = (name, y) => ({ name, x: rounds.round, y, colour: 0 });
  const earlier = rounds.earlier.map((each) => ({ x: each.round, y: each.residual, faint: true }));
  drawChart(byId("residual"), { ...common, y: "residual", logY: true, series: [...earlier, line("residual", rounds.residual)] });

  const sampled = sample?.negotiation === rounds.negotiation ? sample : { demands: [], compute_ms: [] };
  // The answers to probe's trials can be far off, so after a fallback only the final one is drawn.
  const kept = (_, at, all) => !rounds.fallback || sampled.round[at] <= rounds.fallback || (at === all.length - 1 && !probing);
  const demands = sampled.demands.map(([name, y]) => ({ name, x: sampled.round.filter(kept), y: y.filter(kept) }));
  const ends = demands.map(({ y }) => y.at(-1));
  const far = 20 * Math.max(...ends.map(Math.abs));
  // A log scale has no room for exports, so there the far answers are left out.
  if (demands.some(({ y }) => Math.min(...y) < 0)) for (const each of demands) each.y = each.y.map((q) => (q > far ? null : q));
  const wild = demands.some(({ y }) => Math.max(...y) > far);
  const logX = rounds.count > 30; // most of the movement is in the first few rounds
  const scale = { logX, x: logX ? "round (log scale)" : "round", logY: wild, fromZero: !wild };
  drawChart(byId("demands"), { ...common, ...scale, y: "demand", series: demands });

  const traced = sampled.compute_ms.some((each) => each !== null);
  const part = (name, y, colour) => ({ name, x: sampled.round, y, colour, stacked: true });
  const times = traced
    ? [part("computation", sampled.compute_ms, 1), part("transit and queues", sampled.transit_ms, 0)]
    : [line("round", rounds.duration_ms)];
  drawChart(byId("latency"), { ...common, y: "ms", fromZero: true, series: times });
  say("latency-note", traced
    ? "The computation is that of the report that the round waited for longest."
    : "With --trace (TRACE=1 under compose), this is split into computation and transit.");

  const share = (count) => `${Math.round((100 * count) / rounds.count)}%`;
  fillTable("slowest", rounds.slowest.map(([id, count]) => [id, whole(count), share(count)]));
  byId("stragglers").hidden = !rounds.slowest.length;
  byId("no-stragglers").hidden = rounds.slowest.length > 0 || !last;
}

function showCosts({ period, chart }) {
  byId("cost-period").textContent = period ? `, in period ${whole(period)}` : "";
  drawChart(byId("costs"), { ...chart, revision: chart.series[0].x.at(-1) });
}

function showMembers({ members, late, waiting }) {
  const lagging = new Set([...late, ...waiting]);
  byId("now-members").textContent = whole(members.length);
  byId("member-count").textContent = `${whole(members.length)} connected, ${whole(late.length)} late`;
  byId("members").replaceChildren(
    ...late.toSorted(inOrder).map((id) => element("li", ["late: ", element("bdi", id)], "warn")),
    ...waiting.map((id) => element("li", ["waits for a crowd: ", element("bdi", id)], "warn")),
    ...members.filter((id) => !lagging.has(id)).sort(inOrder).map((id) => element("li", id, "good")),
  );
}

function showSettlement(last) {
  const money = last ? Math.abs(last.g) * last.price : 0;
  byId("settlement").textContent = last
    ? `Number ${whole(last.number)}, at ${new Date(last.time).toLocaleTimeString()}: ${last.game} game, ` +
      `${counted(last.rounds, "round")}${last.finished_by ? `, finished by ${last.finished_by}` : ""}, g = ${figure(last.g)}, price ${figure(last.price)}, ` +
      `utility's balance ${figure(last.utility_balance, money)}.` + (last.limits ? ` ${last.limits}` : "") +
      (last.billed > last.customers.length ? ` These are the first ${whole(last.customers.length)} of ${whole(last.billed)}.` : "")
    : "Nothing has been settled yet.";
  byId("now-settling").textContent = seconds(last?.since_change_ms);
  byId("download").hidden = !last;
  const bill = (each) => [each.id, figure(each.q, 1e-3), figure(each.payment, money), figure(each.incentive, money)];
  fillTable("bills", (last?.customers ?? []).toSorted((a, b) => inOrder(a.id, b.id)).map(bill));
}

function showDay(cards) {
  const rowOf = (tag) => (cells) => element("tr", cells.map((cell) => element(tag, cell)));
  for (const chart of byId("day").querySelectorAll(".chart")) Plotly.purge(chart);
  byId("day").replaceChildren();
  byId("day").hidden = !cards.length;
  const charts = cards.map(({ title, note, chart, table, wide }) => {
    const card = element("section", [element("h3", title), element("p", [note], "note")], wide ? "card wide" : "card");
    const place = chart && card.appendChild(element("div", [], "chart"));
    if (table) {
      const parts = [element("thead", rowOf("th")(table.header)), element("tbody", table.rows.map(rowOf("td")))];
      card.append(element("div", element("table", parts), "scroll"));
    }
    byId("day").append(card);
    return [place, chart];
  });
  for (const [place, chart] of charts) if (chart) drawChart(place, chart);
}

function showState(name) {
  Object.assign(byId("state"), { textContent: name, className: `badge ${TONES[name] ?? ""}` });
}

function show(state) {
  const { terms } = state;
  showState(state.state);
  byId("masked-note").hidden = terms.privacy !== "masked";
  byId("demands-note").hidden = byId("demands").hidden = terms.privacy === "masked";
  const rule = terms.game === "incentive" ? ` (${terms.incentive} rule)` : "";
  const accelerated = state.last_settlement?.dynamics === "accelerated" && terms.dynamics !== "accelerated";
  const forLoads = accelerated && state.names_no_dynamic ? ", but accelerated while a member has loads" : "";
  byId("terms").textContent = `cost ${terms.cost} · ${terms.game} game${rule} · ${state.dynamics}${forLoads} · policy ${terms.policy}`;
  const warnings = (state.last_settlement?.warnings ?? []).map((each) => `Warning: ${each}`).join(" ");
  say("trouble", state.failure ? `No settlement: ${state.failure}.` : warnings);
  ifChanged("day", state.day, showDay);
  ifChanged("rounds", { rounds: state.rounds, sample: state.sample, negotiating: state.state === "negotiating" }, showRounds);
  ifChanged("costs", state.costs, showCosts);
  ifChanged("members", { members: state.members, late: state.late, waiting: state.waiting }, showMembers);
  say("rejected", Object.entries(state.faulty).slice(0, 5).map(([id, counts]) => `Rejected from ${id}: ${counts}`).join("\n"));
  ifChanged("settlement", state.last_settlement, showSettlement);
  document.dispatchEvent(new CustomEvent("market", { detail: state }));
}

async function ask(method, path, content) {
  const headers = { "Content-Type": "application/json" };
  let response;
  try {
    response = await fetch(path, { method, headers, body: content && JSON.stringify(content) });
  } catch {
    throw new Error("The dashboard's server does not answer. What is shown may be out of date.");
  }
  const answer = await response.json().catch(() => ({ error: response.statusText }));
  if (!response.ok) throw new Error(answer.error);
  return answer;
}

async function poll() {
  try {
    if (!document.hidden) show(await ask("GET", "api/state"));
  } catch (error) {
    showState("offline");
    say("trouble", error.message);
  }
  setTimeout(poll, POLL_MS);
}

document.addEventListener("DOMContentLoaded", poll);
