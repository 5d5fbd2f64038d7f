// The admin API. The token is kept in this page's memory alone, and goes in a header, which a
// request that another site causes does not have.

/**
 * @typedef {{calls: number, refused: number, local: number, errors: number, p50_micros: ?number, p99_micros: ?number}} Traffic
 * @typedef {{name: string, peers: {name: string, in_reach: boolean, lag_seconds: number, trouble: ?string}[]}} Region
 * @typedef {{name: string, version: string, troubles: string[], silent_seconds: ?number, traffic: Traffic}} Replica
 * @typedef {Record<string, number[]>} Minutes admitted and refused, by how many minutes ago
 * @typedef {{domain: string, name: string, typed: ?string, own_limit: ?string, minutes: Minutes}} Row
 * @typedef {{
 *   version: string, token: "none" | "needed" | "right", whole: boolean, shadow: boolean,
 *   fleet: {traffic: Traffic, replicas: Replica[]},
 *   hour: {minute: number, all: Minutes, rules: Row[], keys: Row[]},
 *   last_load: ?{time: string, error: ?string}, replicas: ?number, local_keys: number,
 *   domains: string[], rule_count: number,
 *   rules: {domain: string, rule: string, limit: string, place: string}[],
 *   shards: ?{address: string, up: boolean, cause: ?string, slow: boolean, failing: boolean, delay_ms: number,
 *     kind: ?string}[],
 *   region: ?Region,
 *   controllers: {name: string, factor: number, reason: string, learned: ?string}[],
 *   tickets: number[][],
 *   fullest: ?{domain: string, rule: string, descriptor: string, in_use: number, slots: number}[],
 *   unmatched: ?{domain: string, descriptor: string, why: string, count: number, seconds_ago: number}[],
 * }} Status
 * @typedef {{limit: string, used: number, remaining: number, reset_seconds: number, banned_seconds: ?number,
 *   state: "has_room" | "overage" | "queued" | "queue_too_long" | "used_up" | "blocked" | "banned" | "allowing" | "denying",
 * }} Limit
 * @typedef {{name?: string, limit?: number, note?: string, until: ?string}} Override
 * @typedef {{descriptor: string, rule: ?string, mismatch: ?string, shadow: boolean, limits: Limit[], names: string[],
 *   banned_seconds: ?number, overrides: Override[]}} Usage
 */

const PATIENCE_MILLIS = 10000;
let token = "";

/** @param {string} typed */
export function setToken(typed) {
  // A header is a string of bytes.
  token = String.fromCharCode(...new TextEncoder().encode(typed.trim()));
}

export function hasToken() {
  return token !== "";
}

/**
 * Gives the answer, or throws the server's words.
 * @param {string} method
 * @param {string} route
 * @param {object} [body]
 */
export async function ask(method, route, body) {
  const giveUp = new AbortController();
  const timer = setTimeout(() => giveUp.abort(), PATIENCE_MILLIS);
  try {
    const response = await fetch(`api/${route}`, {
      method,
      headers: token ? { authorization: `Bearer ${token}` } : {},
      body: body && JSON.stringify(body),
      signal: giveUp.signal,
    }).catch(() => Promise.reject(new Error("weir does not answer")));
    if (!response.ok) throw new Error((await response.text()).trim());
    return await response.json();
  } finally {
    clearTimeout(timer);
  }
}
