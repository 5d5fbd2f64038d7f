// Why this customer? And the actions, which apply to the descriptor that was last looked up.

import { ask } from "./api.js";
import { bad, element, find, number, table, unlessEmpty, update } from "./dom.js";

/** @typedef {{domain: string, descriptors: {entries: {key: string, value: string}[], limit?: object}[]}} Key */

/** @type {?{key: Key, usage: import("./api.js").Usage}} */
let found = null;
/** @type {import("./api.js").Status["token"]} */
let token = "needed";
let lookups = 0;

/**
 * Reads `key=value,key=value`, where a backslash makes the next character plain text.
 * @param {string} text
 */
function entries(text) {
  // Taken as it is, either would stand for another key than the one that was shown.
  if (/(=|\.\.\.)#[0-9a-f]{8}(,|$)/.test(text)) throw new Error("that is the hash of a hidden or long value; type the value itself");
  if (/\\[a-z]/.test(text.replace(/\\\\/g, ""))) throw new Error("a control character cannot be typed here; for a backslash, type two");
  const all = [[""]];
  for (const [letter, plain] of text.matchAll(/\\(.)|./gsu)) {
    const pair = all[all.length - 1];
    if (letter === ",") all.push([""]);
    else if (letter === "=" && pair.length === 1) pair.push("");
    else pair[pair.length - 1] += plain || letter;
  }
  if (all.some(([key]) => !key)) throw new Error("an entry has no key; write key=value,key=value");
  return all.map(([key, value = ""]) => ({ key, value }));
}

/** @param {string} text such as `4/hour` or `20/15minutes` */
function ownLimit(text) {
  if (!text.trim()) return undefined;
  const [, count, multiplier, unit] = /^\s*(\d+)\s*\/\s*([1-9]\d*)?\s*(second|minute|hour|day|week|month|year)s?\s*$/i.exec(text) || [];
  if (!unit) throw new Error("write the limit as N/UNIT, such as 4/hour or 20/15minutes");
  return { requests_per_unit: count, unit: unit.toUpperCase(), unit_multiplier: multiplier };
}

/**
 * A blank that was pasted with a value makes it another key, and cannot be seen.
 * @param {Key} key
 */
function strayBlank({ descriptors: [{ entries }] }) {
  const part = entries.flatMap(({ key, value }) => [key, value]).find((text) => text !== text.trim());
  return part === undefined ? "" : ` "${part}" starts or ends with a blank, which counts as part of it.`;
}

/** @param {number} seconds */
function span(seconds) {
  /** @type {[number, string][]} */
  const units = [[86400, "days"], [3600, "h"], [60, "min"]];
  const [size, unit] = units.find(([size]) => seconds >= 2 * size) || [1, "s"];
  return `${Math.ceil(seconds / size)} ${unit}`;
}

/** @param {import("./api.js").Limit} limit */
function outlook({ state, banned_seconds, remaining }) {
  const ban = banned_seconds === null ? "" : `banned for ${span(banned_seconds)}`;
  return {
    has_room: "has room",
    overage: "passes as overage",
    queued: bad("waits for its turn, and is refused if its deadline comes first"),
    queue_too_long: bad("refused: its turn would come after max_delay"),
    used_up: bad(remaining ? "less is left than a call costs" : "used up"),
    blocked: bad(ban ? `blocked, and ${ban}` : "blocked"),
    banned: bad(ban),
    allowing: "allowed, unless Redis answers in time",
    denying: bad("denied, unless Redis answers in time"),
  }[state];
}

/** @param {import("./api.js").Status["token"]} [state] of the token */
export function showActions(state = token) {
  token = state;
  const usage = found && found.usage;
  const hindrance = token === "none" ? "Actions are off, as the server has no admin token."
    : token === "needed" ? "Actions need the admin token, at the top of the page."
    : !usage || !(usage.rule || usage.limits.length) ? "Look up a descriptor that has a limit first." : "";
  const target = hindrance || (found && `For ${found.usage.descriptor} in ${found.key.domain}, on every replica.`);
  if (find("target").textContent !== target) find("target").textContent = target;
  find("actions").disabled = hindrance !== "";
  find("lift").disabled = !usage || usage.banned_seconds === null;
  find("remove").disabled = !usage || usage.overrides.length === 0;
}

/** @param {() => Key} readKey */
async function lookUp(readKey) {
  const turn = ++lookups;
  /** @type {typeof found} */
  let result = null;
  /** @type {Node} */
  let words;
  try {
    const key = readKey();
    const { source, descriptors: [usage] } = await ask("POST", "usage", key);
    const rule = usage.rule ? `the rule at ${usage.rule}${usage.limits.length ? "" : ", and no limit applies"}`
      : usage.limits.length ? "its own limit" : usage.mismatch;
    const doubt = source === "fallback" ? " Redis is away, so these are this replica's estimates." : "";
    const shadow = usage.shadow ? " It is in shadow mode: its calls pass whatever the limits say." : "";
    const isExempt = usage.limits.every((/** @type {import("./api.js").Limit} */ limit) => limit.banned_seconds === null);
    const ban = isExempt && usage.banned_seconds ? ` But for the override, it is banned for ${span(usage.banned_seconds)}.` : "";
    result = { key, usage };
    words = element("span", "", `${usage.descriptor}: ${rule}.`, bad(shadow + ban + doubt + strayBlank(key)));
  } catch (error) {
    words = bad(`Not looked up: ${/** @type {Error} */ (error).message}.`);
  }
  if (turn !== lookups) return;
  found = result;
  update(find("found"), [words]);
  const limits = found ? found.usage.limits : [];
  const overrides = found ? found.usage.overrides : [];
  table("limits", "Its limits", unlessEmpty(limits), [
    ["Limit", "", (limit) => limit.limit],
    ["State", "", outlook],
    ["Used", "number", (limit) => number(limit.used)],
    ["Left", "number", (limit) => number(limit.remaining)],
    ["Whole in", "number", (limit) => (limit.state === "blocked" || !limit.reset_seconds ? "" : span(limit.reset_seconds))],
  ]);
  table("own-overrides", "Its overrides", unlessEmpty(overrides), [
    ["Of", "", (override) => override.name || "all limits"],
    ["New limit", "", (override) => (override.limit === undefined ? "unlimited" : number(override.limit))],
    ["Until", "", (override) => override.until || "it is removed"],
    ["Note", "", (override) => override.note || ""],
  ]);
  const names = found && found.usage.names.length > 1 ? found.usage.names : [];
  const all = new Option(names.length ? "all (0 or unlimited)" : "all limits", "");
  update(find("name"), [...names.map((name) => new Option(name, name)), all]);
  showActions();
}

/**
 * @param {string} method
 * @param {string} route
 * @param {string} done what to say afterwards
 * @param {object} [fields]
 */
async function act(method, route, done, fields) {
  if (!found) return;
  const { key, usage } = found;
  const turn = lookups;
  find("done").replaceChildren("Working…");
  // An override is of the descriptor, whatever limit a call brings.
  const descriptors = key.descriptors.map((own) => (route === "overrides" ? { entries: own.entries } : own));
  const outcome = await ask(method, route, { ...key, descriptors, ...fields })
    .then(() => `${usage.descriptor}: ${done}.`, (error) => bad(`Failed: ${error.message}.`));
  if (turn === lookups) await lookUp(() => key);
  find("done").replaceChildren(outcome);
  // The button that was pressed may be off by now.
  find("done").focus();
}

export function lookUpTyped() {
  find("done").replaceChildren();
  return lookUp(() => ({
    domain: find("domain").value.trim(),
    descriptors: [{ entries: entries(find("descriptor").value), limit: ownLimit(find("own-limit").value) }],
  }));
}

export function listenForActions() {
  find("lookup").addEventListener("submit", lookUpTyped);
  find("reset").addEventListener("click", () => act("POST", "reset", "its usage was reset"));
  find("lift").addEventListener("click", () => act("DELETE", "bans", "its ban was lifted"));
  find("remove").addEventListener("click", () => act("DELETE", "overrides", "its overrides were removed"));
  find("override").addEventListener("submit", () => {
    const [size, name, life, note] = ["size", "name", "for", "note"].map((id) => find(id).value || undefined);
    const limit = size === "unlimited" ? { unlimited: true } : { limit: Number(size) };
    act("POST", "overrides", "the override is set", { ...limit, name, for: life, note });
  });
}
