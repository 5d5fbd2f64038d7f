// Who is being refused? The fleet's last hour.

import { bars, chart } from "./chart.js";
import { element, find, number, table, update } from "./dom.js";

/**
 * @typedef {import("./api.js").Minutes} Minutes
 * @typedef {import("./api.js").Row} Row
 */

const ROWS_SHOWN = 10;

/** @param {Minutes} minutes */
function sum(minutes) {
  return Object.values(minutes).reduce((all, counts) => [all[0] + counts[0], all[1] + counts[1]], [0, 0]);
}

/** @param {Row[]} rows */
function together(rows) {
  /** @type {Minutes} */
  const all = {};
  for (const [ago, counts] of rows.flatMap((row) => Object.entries(row.minutes))) {
    all[ago] = sum({ earlier: all[ago] || [0, 0], counts });
  }
  return all;
}

/** @param {Row} key */
function descriptor({ domain, name, typed, own_limit }) {
  const shown = own_limit ? `${name}, at ${own_limit}` : name;
  if (typed === null) return shown;
  const button = element("button", "", shown);
  button.title = "Look it up";
  Object.assign(button.dataset, { domain, typed, limit: own_limit || "" });
  return button;
}

/** @param {number} count */
function more(count) {
  return count > ROWS_SHOWN ? `And ${number(count - ROWS_SHOWN)} more: use the filter. ` : "";
}

/** @param {import("./api.js").Status} status */
export function showRefusals({ hour, rules: loaded, unmatched }) {
  const words = find("filter").value.toLowerCase().split(/\s+/).filter(Boolean);
  /** @type {(row: Row) => boolean} */
  const matches = (row) => words.every((word) => `${row.domain} ${row.name} ${row.own_limit || ""}`.toLowerCase().includes(word));
  /** @type {(row: Row) => typeof loaded[0] | undefined} */
  const ruleOf = (row) => loaded.find(({ domain, rule }) => domain === row.domain && rule === row.name);
  const counted = new Set(hour.rules.map(ruleOf));
  const idle = loaded.filter((rule) => !counted.has(rule))
    .map(({ domain, rule }) => ({ domain, name: rule, typed: null, own_limit: null, minutes: {} }));
  const rules = [...hour.rules, ...idle].filter(matches);
  const keys = hour.keys.filter(matches);

  const ofKeys = words.length > 0 && sum(together(keys))[1] > sum(together(rules))[1];
  const minutes = words.length ? together(ofKeys ? keys : rules) : hour.all;
  const [admitted, refused] = sum(minutes).map(number);
  update(find("caption"), [element("span", "",
    `Descriptors a minute${words.length ? `, of the ${ofKeys ? "keys" : "rules"} that match` : ""}. In the last hour: `,
    ...(ofKeys ? [] : [element("b", "admitted", `${admitted} admitted`), ", "]),
    element("b", "refused", `${refused} refused`), ". Refusals in shadow mode count too.")]);
  update(find("chart"), [chart(minutes, hour.minute, find("chart").clientWidth)]);

  table("keys", "Most refused keys", keys.slice(0, ROWS_SHOWN), [
    ["Domain", "", (key) => key.domain],
    ["Descriptor", "code", descriptor],
    ["Last hour", "", (key) => bars(key.minutes)],
    ["Refused at least", "number", (key) => number(sum(key.minutes)[1])],
  ], unmatched ? more(keys.length) : "Values are shown only with the admin token.");
  table("rules", "Rules", rules.slice(0, ROWS_SHOWN), [
    ["Domain", "", (rule) => rule.domain],
    ["Rule", "code", (rule) => Object.assign(element("span", "", rule.name), { title: (ruleOf(rule) || {}).place || "" })],
    ["Limit", "", (rule) => (ruleOf(rule) || {}).limit || ""],
    ["Last hour", "", (rule) => bars(rule.minutes)],
    ["Admitted", "number admitted", (rule) => number(sum(rule.minutes)[0])],
    ["Refused", "number refused", (rule) => number(sum(rule.minutes)[1])],
  ], more(rules.length));
}
