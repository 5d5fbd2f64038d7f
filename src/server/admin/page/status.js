// The status page: asks for the status every two seconds, and hands it to each section.

import { ask, hasToken, setToken } from "./api.js";
import { find, update } from "./dom.js";
import { showDetails, showHealth, showVerdict } from "./health.js";
import { listenForActions, lookUpTyped, showActions } from "./lookup.js";
import { showRefusals } from "./refusals.js";

const PERIOD_MILLIS = 2000;
/** @type {?import("./api.js").Status} */
let latest = null;
let asked = 0;
let shown = 0;

/** @param {import("./api.js").Status} status */
function show(status) {
  latest = status;
  find("unlock").hidden = status.token !== "needed";
  const state = status.token === "right" ? "Unlocked" : hasToken() ? "That token is wrong." : "";
  if (find("token-state").textContent !== state) find("token-state").textContent = state;
  update(find("domains"), status.domains.map((name) => new Option(name)));
  if (status.domains.length === 1) find("domain").defaultValue = status.domains[0];
  showHealth(status);
  showRefusals(status);
  showActions(status.token);
  showDetails(status);
}

async function refresh() {
  const turn = ++asked;
  const status = await ask("GET", "status").catch(() => null);
  if (turn < shown) return;
  shown = turn;
  if (status) show(status);
  else showVerdict(["weir does not answer, so this page is out of date."]);
}

async function poll() {
  try {
    // New rows would end a selection before it is copied.
    const range = getSelection();
    const isCopying = range && !range.isCollapsed && find("keys").contains(range.anchorNode);
    if (!(document.hidden || isCopying) || !latest) await refresh();
  } finally {
    setTimeout(poll, PERIOD_MILLIS);
  }
}

const redraw = () => latest && showRefusals(latest);
addEventListener("resize", redraw);
addEventListener("submit", (event) => event.preventDefault());
find("filter").addEventListener("input", redraw);
find("unlock").addEventListener("submit", async () => {
  setToken(find("token").value);
  find("token").value = "";
  await refresh();
  if (find("unlock").hidden) find("token-state").focus();
});
find("keys").addEventListener("click", async (event) => {
  const { domain, typed, limit = "" } = /** @type {HTMLElement} */ (event.target).dataset;
  if (domain === undefined || typed === undefined) return;
  [find("domain").value, find("descriptor").value, find("own-limit").value] = [domain, typed, limit];
  await lookUpTyped();
  find("found").focus();
  find("customer").scrollIntoView();
});
listenForActions();
poll();
