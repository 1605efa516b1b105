// The list of runs. The server searches and pages, so it is as quick with any number.

import { get, keepLoading } from "./api.js";
import { askForRun } from "./dialogs.js";
import { button, h, linkTo, pill, reconcile } from "./dom.js";
import { duration, isFinished, moment } from "./format.js";

const STATUSES = ["running", "paused", "parked", "pending", "completed", "failed", "canceled"];
const TYPING_PAUSE = 150;

/** @param {import("./api.js").Run} run */
function cells(run) {
  const labels = Object.entries(run.labels).map(([name, value]) => h("span", "label", `${name}: ${value}`));
  const session = run.session_id && `#/?${new URLSearchParams({ session_id: run.session_id })}`;
  return [
    h("td", "", h("a", { href: linkTo(run.run_id), className: "id stop" }, run.parent_run_id && "↳ ", run.run_id)),
    h("td", "", pill(run.status)),
    h("td", "", run.agent_id ?? run.workflow),
    h("td", "", session && h("a", { href: session, className: "faint" }, run.session_id)),
    h("td", "", ...labels),
    h("td", "faint", moment(run.started_at)),
    h("td", "faint number", isFinished(run) && duration(run.updated_at - run.started_at)),
  ];
}

/** @type {import("./main.js").Page} */
export function runsPage(info, signal, search) {
  const query = new URLSearchParams(search);
  /** The token of each page after the first, up to the one that is shown. */
  let pages = /** @type {string[]} */ ([]);
  let [next, typing] = ["", 0];
  const [rows, empty] = [h("tbody", ""), h("p", { className: "empty", hidden: true }, "No runs match.")];
  const newer = button("Newer", () => (pages.pop(), load()));
  const older = button("Older", () => ((older.disabled = true), pages.push(next), load()));

  const load = keepLoading(
    async () => {
      const asked = JSON.stringify([`${query}`, pages]);
      const page = await get("runs", { ...Object.fromEntries(query), after: pages.at(-1) }, signal);
      if (asked !== JSON.stringify([`${query}`, pages])) return;
      const focused = /** @type {HTMLAnchorElement?} */ (rows.querySelector("a.stop:focus"))?.hash;
      reconcile(rows, page.items, (run) => h("tr", "", ...cells(run)));
      [...rows.querySelectorAll("a")].find((link) => link.hash === focused)?.focus({ preventScroll: true });
      [next, empty.hidden, newer.disabled, older.disabled] = [page.next, page.items.length > 0, !pages.length, !page.next];
    },
    2000,
    signal,
  );

  const narrow = (/** @type {string} */ name, /** @type {string} */ value) => {
    if (value) query.set(name, value);
    else query.delete(name);
    pages = [];
    history.replaceState(null, "", `#/?${query}`);
    load();
  };
  const text = h("input", {
    type: "search",
    id: "search",
    ariaLabel: "Search",
    placeholder: "Search ids, agents, sessions and labels",
    value: query.get("text") ?? "",
    oninput: () => (clearTimeout(typing), (typing = setTimeout(() => narrow("text", text.value.trim()), TYPING_PAUSE))),
  });
  signal.addEventListener("abort", () => clearTimeout(typing));
  const choices = ["", ...STATUSES].map((value) => {
    const checked = value === (query.get("status") ?? "");
    return h("label", "", h("input", { type: "radio", name: "status", checked, onchange: () => narrow("status", value) }), value || "all");
  });
  const session = query.get("session_id");
  const unscope = h("span", { hidden: !session });
  unscope.append(button(`Session ${session} ✕`, () => ((unscope.hidden = true), narrow("session_id", ""))));
  const start = !info.read_only && info.agent_ids.length > 0 && button("New run", () => askForRun(info.agent_ids), "primary");
  const columns = ["Run", "Status", "Agent or workflow", "Session", "Labels", "Started", "Took"].map((name) => h("th", "", name));
  return h(
    "div",
    "",
    h("header", "heading", h("h1", "", "Runs"), start),
    h("div", "filters", text, unscope, h("div", { className: "segments", role: "radiogroup", ariaLabel: "Status" }, ...choices)),
    h("div", "card flush", h("table", "runs", h("thead", "", h("tr", "", ...columns)), rows), empty),
    h("div", "actions", newer, older),
  );
}
