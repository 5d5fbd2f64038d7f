// The status page. All that comes from the server is inserted as text, never as markup.
"use strict";

/**
 * @typedef {{domain: string, rule: string, limit: string, place: string, admitted: number, refused: number}} Rule
 * @typedef {{
 *   version: string, trouble: ?string, last_load: ?{time: string, error: ?string},
 *   replicas: ?number, local_keys: number, rule_count: number, rules: Rule[],
 *   shards: ?{address: string, up: boolean, cause: ?string, slow: boolean, delay_ms: number,
 *     kind: ?string, evicted: number}[],
 *   region: ?{name: string, split: boolean, trouble: ?string,
 *     peers: {name: string, in_reach: boolean, lag_seconds: number, trouble: ?string}[]},
 *   controllers: {name: string, factor: number, reason: string, learned: ?string}[],
 *   tickets: number[][],
 *   fullest: ?{domain: string, rule: string, descriptor: string, in_use: number, slots: number}[],
 *   most_refused: ?{domain: string, descriptor: string, refused: number}[],
 *   unmatched: ?{domain: string, descriptor: string, why: string, count: number, seconds_ago: number}[],
 * }} Status
 * @typedef {{rule: Rule, at: number, rates: number[][]}} Trend
 */

const SAMPLES = 60;
/** @type {Map<string, Trend>} */
let trends = new Map();
let token = "";

/** @param {string} selector */
function select(selector) {
  return /** @type {HTMLElement} */ (document.querySelector(selector));
}

/**
 * @param {string} tag
 * @param {string} className
 * @param {(string | Node)[]} children
 */
function element(tag, className, children) {
  const made = document.createElement(tag);
  made.className = className;
  made.append(...children);
  return made;
}

/**
 * Fills a section's table, or hides the section if there is no list.
 * @template T
 * @param {string} id
 * @param {?T[]} items
 * @param {[string, string, (item: T) => string | Node][]} columns heading, class and content
 * @param {string} note
 */
function fill(id, items, columns, note) {
  select(id).hidden = items === null;
  const rows = (items || []).map((item) =>
    element("tr", "", columns.map(([, style, content]) => element("td", style, [content(item)]))));
  const heading = element("tr", "", columns.map(([name, style]) => element("th", style.replace("code", ""), [name])));
  select(`${id} table`).replaceChildren(...(rows.length ? [heading, ...rows] : []));
  select(`${id} p`).textContent = rows.length ? note : "None.";
}

/**
 * Stacked bars, the refused on top and the latest on the right.
 * @param {number[][]} rates
 */
function graph(rates) {
  const namespace = "http://www.w3.org/2000/svg";
  const svg = document.createElementNS(namespace, "svg");
  svg.setAttribute("viewBox", `0 0 ${SAMPLES} 100`);
  svg.setAttribute("preserveAspectRatio", "none");
  const top = Math.max(1, ...rates.map(([admitted, refused]) => admitted + refused));
  for (const layer of ["refused", "admitted"]) {
    const heights = rates.map(([admitted, refused]) => admitted + (layer === "refused" ? refused : 0));
    const bars = heights.map((height) => `V${(100 - (100 * height) / top).toFixed(1)}h1`);
    const path = svg.appendChild(document.createElementNS(namespace, "path"));
    path.setAttribute("class", layer);
    path.setAttribute("d", `M${SAMPLES - rates.length} 100${bars.join("")}V100z`);
  }
  return svg;
}

/** @param {Rule[]} rules */
function track(rules) {
  const at = performance.now();
  trends = new Map(rules.map((rule) => {
    const name = JSON.stringify([rule.domain, rule.rule]);
    const last = trends.get(name);
    if (!last) return [name, { rule, at, rates: [] }];
    const counts = [rule.admitted - last.rule.admitted, rule.refused - last.rule.refused];
    const rate = counts.map((count) => (1000 * Math.max(0, count)) / Math.max(1, at - last.at));
    return [name, { rule, at, rates: [...last.rates, rate].slice(-SAMPLES) }];
  }));
}

/** @param {number} value */
function number(value) {
  return value.toLocaleString("en", { maximumFractionDigits: value < 10 ? 2 : 0 });
}

/** @param {(?string)[]} messages */
function warn(messages) {
  select("#alert").textContent = messages.filter(Boolean).join(" ");
  select("#alert").hidden = !messages.some(Boolean);
}

/** @param {Status} status */
function show(status) {
  const load = status.last_load;
  select("#version").textContent = status.version;
  select("#facts").replaceChildren(...[
    status.replicas === null ? "Counting in memory" : `Replicas: ${status.replicas}`,
    ...(status.region ? [`Region: ${status.region.name}`] : []),
    `Keys in this process: ${number(status.local_keys)}`,
    load ? `Rules last ${load.error ? "refused" : "loaded"}: ${load.time}` : "No rules yet",
  ].map((fact) => element("span", "", [fact])));
  warn([
    status.trouble && `Unhealthy: ${status.trouble}.`,
    (status.shards || []).some((shard) => !shard.up) ? "Redis is away for some keys, which are limited locally." : null,
    (status.shards || []).some((shard) => shard.slow) ? "Redis is too slow for some calls, which are limited locally." : null,
    (status.shards || []).some((shard) => shard.evicted > 0) ? "Redis has evicted keys, whose limits started again." : null,
    status.region && status.region.split ? "The regions are split, so this one admits only its share of global limits." : null,
    status.region && status.region.trouble && `Global limits are counted wrongly: ${status.region.trouble}.`,
    load && load.error && `The latest rules were refused: ${load.error}`,
  ]);

  track(status.rules);
  /** @type {(side: number) => (trend: Trend) => string} */
  const latest = (side) => ({ rates }) => (rates.length ? number(rates[rates.length - 1][side]) : "");
  const some = status.rule_count > trends.size ? ` The busiest ${trends.size} of ${number(status.rule_count)} rules.` : "";
  fill("#rules", [...trends.values()], [
    ["Domain", "", ({ rule }) => rule.domain],
    ["Rule", "code", ({ rule }) => Object.assign(element("span", "", [rule.rule]), { title: rule.place })],
    ["Limit", "", ({ rule }) => rule.limit],
    ["Last minute", "", ({ rates }) => graph(rates)],
    ["Admitted/s", "number admitted", latest(0)],
    ["Refused/s", "number refused", latest(1)],
    ["Refused in all", "number", ({ rule }) => number(rule.refused)],
  ], `As this replica sees them.${some}`);

  const tickets = status.tickets.map((counts, kind) => ({ name: ["Slots", "Reservations"][kind], counts }))
    .filter(({ counts }) => counts.some(Boolean));
  fill("#tickets", tickets.length ? tickets : null, [
    ["Kind", "", ({ name }) => name],
    ["Issued", "number", ({ counts }) => number(counts[0])],
    ["Came back", "number", ({ counts }) => number(counts[1])],
    ["Expired", "number refused", ({ counts }) => number(counts[2])],
    ["Ignored", "number", ({ counts }) => number(counts[3])],
  ], "As this replica sees them. If most expire, Envoy does not send its tickets back.");
  fill("#fullest", status.fullest && status.fullest.length ? status.fullest : null, [
    ["Domain", "", (peak) => peak.domain],
    ["Rule", "code", (peak) => peak.rule],
    ["Fullest key", "code", (peak) => peak.descriptor],
    ["In use", "number", (peak) => `${number(peak.in_use)} of ${number(peak.slots)}`],
  ], "");

  select("#unlock").hidden = status.most_refused !== null;
  fill("#refused", status.most_refused, [
    ["Domain", "", (key) => key.domain],
    ["Descriptor", "code", (key) => key.descriptor],
    ["Refused at least", "number", (key) => number(key.refused)],
  ], "");
  fill("#unmatched", status.unmatched, [
    ["Domain", "", (shape) => shape.domain],
    ["Example", "code", (shape) => shape.descriptor],
    ["Why", "", (shape) => shape.why],
    ["Times", "number", (shape) => number(shape.count)],
    ["Last", "number", (shape) => `${number(shape.seconds_ago)} s ago`],
  ], "");
  fill("#shards", status.shards, [
    ["Shard", "code", (shard) => shard.address],
    ["Found there", "", (shard) => shard.kind || ""],
    ["Breaker", "", (shard) => (shard.up ? "closed: in use" : element("b", "refused", [`open: ${shard.cause || "connecting"}`]))],
    ["Speed", "", (shard) => {
      const delay = `replies take ${number(shard.delay_ms)} ms`;
      return shard.slow ? element("b", "refused", [`too slow: ${delay}`]) : shard.up ? delay : "";
    }],
  ], "");
  fill("#peers", status.region && status.region.peers, [
    ["Peer", "code", (peer) => peer.name],
    ["Reach", "", (peer) => (peer.in_reach ? "in reach" : element("b", "refused", ["out of reach"]))],
    ["Trouble", "", (peer) => peer.trouble || ""],
    ["Lag", "number", (peer) => `${number(peer.lag_seconds)} s`],
  ], "");
  fill("#controllers", status.controllers.length ? status.controllers : null, [
    ["Controller", "", (controller) => controller.name],
    ["Last change", "", (controller) => controller.reason],
    ["Learned capacity", "", (controller) => controller.learned || ""],
    ["Factor", "number", (controller) => controller.factor.toFixed(2)],
  ], "");
}

async function poll() {
  try {
    const response = await fetch("api/status", { headers: token ? { authorization: `Bearer ${token}` } : {} });
    show(await response.json());
  } catch (error) {
    warn([`weir does not answer, so this page is out of date. (${error})`]);
  }
  setTimeout(poll, 1000);
}

select("#unlock").addEventListener("submit", (event) => {
  event.preventDefault();
  token = /** @type {HTMLInputElement} */ (select("#unlock input")).value.trim();
});
poll();
