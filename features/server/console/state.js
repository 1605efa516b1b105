// The smaller panels of a run's page.

import { facts, h, linkTo, pill } from "./dom.js";
import { json, moment, tokens } from "./format.js";

const MOST_RUNS_SHOWN = 200;
const MOST_PENDING_SHOWN = 12;
const MAX_SETBACKS_SHOWN = 6;

/** @param {string[]} texts */
function lines(texts) {
  return texts.length > 0 && h("span", "text", texts.join("\n"));
}

/** @param {import("./api.js").Moment} now */
export function stateOf({ event, at, run, phase, pending, planner, usage }) {
  const waits = pending.slice(0, MOST_PENDING_SHOWN).map((item) => `${item.kind}: ${item.name}`);
  if (pending.length > waits.length) waits.push(`and ${pending.length - waits.length} more`);
  const caps = planner?.caps;
  return facts([
    ["event", h("code", "one-line", event)],
    ["time", moment(at)],
    ["status", h("span", "", pill(run.status), phase !== run.status && ` ${phase?.replace("_", " ") ?? ""}`)],
    ["pending", lines(waits)],
    ["tokens so far", tokens(usage)],
    ["planner saw", planner && `${planner.message_count} ${planner.message_count === 1 ? "message" : "messages"}, on turn ${planner.turn}`],
    ["prompts", lines(planner?.prompt_refs.map((it) => `${it.prompt_id}, version ${it.version}`) ?? [])],
    ["reminders", lines(planner?.reminders.map((it) => it.text) ?? [])],
    ["tool calls", caps && caps.max_tool_calls > 0 && `${caps.tool_calls} of ${caps.max_tool_calls}`],
    ["had to answer", planner?.finalizing?.replace("_", " ")],
  ]);
}

/**
 * Why the run is parked or has failed, or what a workflow has returned or waits for.
 * @param {import("./api.js").RunDescription} run
 */
export function noticeOf({ parked, status, last_failure, agent_id, output, waiting }) {
  const card = (/** @type {string} */ look, /** @type {string} */ title, /** @type {Node[]} */ ...content) =>
    h("section", `card ${look}`, h("h2", "", title), ...content);
  if (parked) {
    const advice = facts([["likely cause", parked.likely_cause], ["remedy", parked.remedy]]);
    return card("alarm", "This run is parked", h("p", "text", parked.message), advice);
  }
  if (status === "failed") return card("alarm", "This run has failed", h("p", "text", last_failure?.message));
  if (agent_id) return h("div", "");
  if (status === "completed") return card("", "Output", h("pre", "", json(output)));
  const waits = waiting.slice(0, MOST_PENDING_SHOWN).map((wait) => wait.message);
  return waits.length > 0 ? card("", "Waits for", h("p", "text", waits.join("\n"))) : h("div", "");
}

/**
 * The planner calls that were retried, or for which the conversation was edited.
 * @param {import("./api.js").Work[]} work
 * @returns {[string, string][]} Each one's turn, and what happened.
 */
export function setbacksOf(work) {
  /** @type {[string, string][]} */
  const rows = [];
  for (const { kind, name, detail, status, attempts = [] } of work) {
    if (kind !== "planner") continue;
    const failed = attempts.filter((attempt) => attempt.error);
    if (failed.length > 0) {
      const count = failed.length === 1 ? "1 attempt" : `${failed.length} attempts`;
      const wait = status === "running" && attempts.at(-1)?.error ? "Waiting to try again. " : "";
      rows.push([name, `${wait}${count} failed: ${failed.at(-1)?.error}`]);
    }
    // The only detail that a planner call has is its edit.
    if (detail) rows.push([name, detail]);
  }
  return rows;
}

/** @param {[string, string][]} rows */
export function setbacksPanel(rows) {
  if (rows.length === 0) return h("div", "");
  const title = "Retries and context edits";
  const omitted = rows.length - MAX_SETBACKS_SHOWN;
  const earlier = omitted > 0 && h("p", "faint", `${omitted} more before these, in the timeline`);
  return h("section", { className: "card", ariaLabel: title }, h("h2", "", title), earlier, facts(rows.slice(-MAX_SETBACKS_SHOWN)));
}

/**
 * @param {import("./api.js").Run[]} family Parents first.
 * @param {string} current
 */
export function treeOf(family, current) {
  const top = h("ul", "tree");
  /** @type {Map<string?, HTMLElement>} */
  const below = new Map();
  for (const run of family.filter((run, place) => place < MOST_RUNS_SHOWN || run.run_id === current)) {
    const link = { href: linkTo(run.run_id), title: run.run_id, ariaCurrent: run.run_id === current ? "page" : null };
    const children = h("ul", "");
    const name = h("a", link, h("span", "", run.agent_id ?? run.workflow), h("span", "id faint", run.run_id), pill(run.status));
    (below.get(run.parent_run_id) ?? top).append(h("li", "", name, children));
    below.set(run.run_id, children);
  }
  const rest = family.length > MOST_RUNS_SHOWN && h("p", "faint", `and ${family.length - MOST_RUNS_SHOWN} more`);
  return h("section", { className: "card", ariaLabel: "Run tree" }, h("h2", "", "Run tree"), top, rest);
}
