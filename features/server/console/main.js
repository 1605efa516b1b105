// Finds the page that the address names, and handles what all pages share.

import { ApiError, get, keepLoading, useToken } from "./api.js";
import { inboxPage } from "./awaits.js";
import { field, onSubmit, showKeys } from "./dialogs.js";
import { byId, h } from "./dom.js";
import { messageOf } from "./format.js";
import { runPage } from "./run.js";
import { runsPage } from "./runs.js";

/** @typedef {(info: import("./api.js").Info, signal: AbortSignal, argument: string) => HTMLElement} Page */

const THEMES = ["system", "light", "dark"];
const MOST_COUNTED = 20;

let leaving = new AbortController();
let info = /** @type {import("./api.js").Info?} */ (null);

function showPage() {
  if (!info) return;
  leaving.abort();
  leaving = new AbortController();
  document.querySelectorAll("dialog").forEach((dialog) => dialog.close());
  const [, name, argument = ""] = /^#\/(runs\/|inbox|\??)(.*)$/s.exec(location.hash) ?? [];
  const page = { "runs/": runPage, inbox: inboxPage }[name] ?? runsPage;
  const decoded = page === runPage ? (new URLSearchParams(`id=${argument}`).get("id") ?? "") : argument;
  byId("page").replaceChildren(page(info, leaving.signal, decoded));
  byId("page").focus();
  byId("to-runs").ariaCurrent = page === inboxPage ? null : "page";
  byId("to-inbox").ariaCurrent = page === inboxPage ? "page" : null;
  document.title = `${page === runPage ? decoded : page === inboxPage ? "Inbox" : "Runs"} · Cairnflow`;
  keepLoading(countAwaits, 3000, leaving.signal);
}

async function countAwaits() {
  const { items, next } = await get("awaits", { limit: MOST_COUNTED });
  byId("inbox-count").textContent = items.length > 0 ? `${items.length}${next ? "+" : ""}` : "";
}

function askForToken() {
  leaving.abort();
  const token = h("input", { type: "password", name: "token", required: true, autocomplete: "off" });
  const content = [h("h1", "", "This server needs a token"), field("Token", token), h("button", "primary", "Go on")];
  const form = onSubmit(h("form", "card narrow stack", ...content), async () => {
    useToken(token.value);
    await start();
  });
  byId("page").replaceChildren(form);
  token.focus();
}

async function start() {
  info = await get("info");
  byId("read-only").hidden = !info?.read_only;
  showPage();
}

let lastTrouble = 0;

/** @param {unknown} error It is shown until loading has gone well for a while. */
function report(error) {
  if (error instanceof ApiError && error.status === 401) return askForToken();
  if (error) lastTrouble = performance.now();
  else if (performance.now() - lastTrouble < 2500) return;
  byId("trouble").textContent = error instanceof TypeError ? "The server cannot be reached. Trying again…" : error ? messageOf(error) : "";
}

/** @param {string} theme */
function useTheme(theme) {
  localStorage.setItem("cairnflow.theme", theme);
  document.documentElement.dataset.theme = theme;
  byId("theme").textContent = `Theme: ${theme}`;
}

/** @param {number} by */
function moveFocus(by) {
  const stops = /** @type {HTMLElement[]} */ ([...document.querySelectorAll(".stop:not([inert])")]);
  stops[Math.max(0, stops.findIndex((stop) => stop.contains(document.activeElement)) + by)]?.focus();
}

/** @param {number} by */
function moveStep(by) {
  const slider = /** @type {HTMLInputElement?} */ (document.getElementById("step"));
  slider?.stepUp(by);
  slider?.dispatchEvent(new Event("input"));
}

/** @type {Map<string, () => unknown>} */
const KEYS = new Map(
  Object.entries({
    r: () => (location.hash = "#/"),
    i: () => (location.hash = "#/inbox"),
    "/": () => document.getElementById("search")?.focus(),
    j: () => moveFocus(1),
    k: () => moveFocus(-1),
    "[": () => moveStep(-1),
    "]": () => moveStep(1),
    "?": showKeys,
  }),
);

addEventListener("keydown", (event) => {
  const typing = "dialog, textarea, select, input:not([type=range], [type=radio], [type=checkbox])";
  const isTyping = event.target instanceof Element && event.target.closest(typing);
  if (isTyping || event.ctrlKey || event.metaKey || event.altKey || !KEYS.has(event.key)) return;
  event.preventDefault();
  KEYS.get(event.key)?.();
});
addEventListener("hashchange", showPage);
addEventListener("loaded", (event) => report(/** @type {CustomEvent} */ (event).detail));
byId("keys").onclick = showKeys;
byId("theme").onclick = () => useTheme(THEMES[(THEMES.indexOf(document.documentElement.dataset.theme ?? "") + 1) % THEMES.length]);
useTheme(localStorage.getItem("cairnflow.theme") ?? THEMES[0]);
keepLoading(start, 2000, leaving.signal);
