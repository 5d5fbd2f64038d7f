// Is it well? And the details that only this replica knows.

import { bad, element, find, number, table, unlessEmpty, update } from "./dom.js";

/** @typedef {import("./api.js").Status} Status */

/** @param {?number} micros */
function latency(micros) {
  return micros === null ? "–" : `${number(micros / 1000)} ms`;
}

/** @param {string[]} troubles */
export function showVerdict(troubles) {
  find("verdict").className = troubles.length ? "unwell" : "";
  update(find("verdict"), (troubles.length ? troubles : ["All is well."]).map((text) => element("p", "", text)));
}

/** @param {Status} status */
function troublesOf({ fleet: { replicas: all, traffic }, last_load, whole, shadow, shards }) {
  // While this replica cannot read reports, the silence of the others says nothing of them.
  const replicas = all.filter((replica) => whole || replica === all[0]);
  /** @type {Map<string, number>} */
  const counts = new Map();
  for (const replica of replicas) {
    const own = replica.silent_seconds === null ? replica.troubles : ["Reports have stopped: a replica is gone, or cut off from Redis."];
    own.forEach((text) => counts.set(text, (counts.get(text) || 0) + 1));
  }
  return [
    ...[...counts].map(([text, count]) => (replicas.length > 1 ? `${text} (${count} of ${replicas.length} replicas)` : text)),
    shadow ? "SHADOW_MODE is on, so this replica lets every request pass." : "",
    traffic.errors > 0 ? "Calls end in errors, which Envoy lets through. The log has the cause." : "",
    (traffic.p99_micros || 0) > 20000 ? "Over 1% of calls take longer than Envoy's usual 20 ms." : "",
    whole ? "" : "The other replicas' reports cannot be read from Redis, so their state is unknown and the figures may be too low.",
    !whole && (shards || []).every((shard) => shard.up && !shard.slow) ? "If that lasts, see that weir's Redis user has +zrange." : "",
    last_load && last_load.error ? `The refused rules: ${last_load.error}` : "",
  ].filter(Boolean);
}

/** @param {Status} status */
export function showHealth(status) {
  const { fleet: { traffic, replicas }, last_load: load } = status;
  find("version").textContent = status.version;
  showVerdict(troublesOf(status));
  update(find("totals"), [
    ["Calls/s", number(traffic.calls)],
    ["Refused/s", number(traffic.refused)],
    ["Without Redis/s", number(traffic.local)],
    ["Errors/s", number(traffic.errors)],
    ["Median", latency(traffic.p50_micros)],
    ["99th percentile", latency(traffic.p99_micros)],
  ].map(([name, value]) => element("div", "", element("dt", "", name), element("dd", "", value))));
  find("facts").textContent = [
    status.replicas === null ? "Counting in memory, over the last 10 seconds" : "All replicas, over the last 10 seconds",
    status.region && `Region: ${status.region.name}`,
    load ? `Rules last ${load.error ? "refused" : "loaded"}: ${load.time}` : "No rules yet",
  ].filter(Boolean).join(" · ");

  const unheard = (status.replicas || 0) - replicas.length;
  table("replicas", `Replicas: ${replicas.length}`, replicas, [
    ["Name", "code", (own) => own.name + (own === replicas[0] ? " (this one)" : "")],
    ["Version", "", (own) => own.version],
    ["State", "", (own) => {
      const trouble = own.silent_seconds === null ? own.troubles.join(" ") : `silent for ${own.silent_seconds} s`;
      return trouble ? bad(trouble) : "well";
    }],
    ["Calls/s", "number", (own) => (own.silent_seconds === null ? number(own.traffic.calls) : "")],
    ["99th percentile", "number", (own) => (own.silent_seconds === null ? latency(own.traffic.p99_micros) : "")],
  ], unheard > 0 ? `Limits are divided by ${status.replicas} in an outage. Replicas of older releases do not report.` : "");
  table("shards", "Redis, as this replica finds it", status.shards, [
    ["Shard", "code", (shard) => shard.address],
    ["Found there", "", (shard) => shard.kind || ""],
    ["Breaker", "", (shard) => {
      if (!shard.up) return bad(`open: ${shard.cause || "connecting"}`);
      return shard.failing ? bad("closed, but some calls fail") : "closed: in use";
    }],
    ["Speed", "", (shard) => {
      const delay = `replies take ${number(shard.delay_ms)} ms`;
      return shard.slow ? bad(`too slow: ${delay}`) : shard.up ? delay : "";
    }],
  ]);
  table("peers", "Other regions", status.region && status.region.peers, [
    ["Peer", "code", (peer) => peer.name],
    ["Reach", "", (peer) => (peer.in_reach ? "in reach" : bad("out of reach"))],
    ["Trouble", "", (peer) => peer.trouble || ""],
    ["Lag", "number", (peer) => `${number(peer.lag_seconds)} s`],
  ]);
}

/** @param {Status} status */
export function showDetails(status) {
  table("unmatched", "Recent descriptors that matched no rule", status.unmatched || [], [
    ["Domain", "", (shape) => shape.domain],
    ["Example", "code", (shape) => shape.descriptor],
    ["Why", "", (shape) => shape.why],
    ["Times", "number", (shape) => number(shape.count)],
    ["Last", "number", (shape) => `${number(shape.seconds_ago)} s ago`],
  ], status.unmatched ? "" : "Values are shown only with the admin token.");
  const tickets = status.tickets.map((counts, kind) => ({ name: ["Slots", "Reservations"][kind], counts }));
  table("tickets", "Tickets", unlessEmpty(tickets.filter(({ counts }) => counts.some(Boolean))), [
    ["Kind", "", ({ name }) => name],
    ["Issued", "number", ({ counts }) => number(counts[0])],
    ["Came back", "number", ({ counts }) => number(counts[1])],
    ["Expired", "number refused", ({ counts }) => number(counts[2])],
    ["Ignored", "number", ({ counts }) => number(counts[3])],
  ], "If most expire, Envoy does not send its tickets back.");
  table("fullest", "Slots, at their peak in the last minute", unlessEmpty(status.fullest), [
    ["Domain", "", (peak) => peak.domain],
    ["Rule", "code", (peak) => peak.rule],
    ["Fullest key", "code", (peak) => peak.descriptor],
    ["In use", "number", (peak) => `${number(peak.in_use)} of ${number(peak.slots)}`],
  ]);
  table("controllers", "Adaptive limits", unlessEmpty(status.controllers), [
    ["Controller", "", (controller) => controller.name],
    ["Last change", "", (controller) => controller.reason],
    ["Learned capacity", "", (controller) => controller.learned || ""],
    ["Factor", "number", (controller) => controller.factor.toFixed(2)],
  ]);
}
