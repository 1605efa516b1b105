// One run: how it stands, or stood at any step.

import { ApiError, isAfter, keepLoading, routesOf } from "./api.js";
import { awaitList } from "./awaits.js";
import { ask, askForRun, field, person } from "./dialogs.js";
import { button, h, linkTo, pill, show } from "./dom.js";
import { duration, isFinished, moment } from "./format.js";
import { noticeOf, setbacksOf, setbacksPanel, stateOf, treeOf } from "./state.js";
import { timelineView } from "./timeline.js";
import { transcriptView } from "./transcript.js";

/** @typedef {import("./api.js").RunDescription} RunDescription */

const MESSAGES_AT_ONCE = 60;

/**
 * @param {RunDescription} run
 * @param {import("./api.js").Info} info
 * @param {() => void} reload
 */
function actionsOf(run, info, reload) {
  /**
   * @param {string} verb
   * @param {string} route
   * @param {import("./dom.js").Child} content
   * @param {(text: string) => unknown} bodyOf
   */
  const action = (verb, route, content, bodyOf = () => null) =>
    button(verb, () =>
      ask(`${verb} this run`, [h("p", "id", run.run_id), content], `${verb} run`, async (data) => {
        await routesOf(run.run_id).post(route, bodyOf(String(data.get("text") ?? "")));
        reload();
      }),
    );
  const note = (/** @type {string} */ text) => h("p", "", text);
  const input = (/** @type {string} */ label) => field(label, h("textarea", { name: "text", rows: 2 }));
  if (isFinished(run)) {
    // An agent's child is retried through its root.
    const canRetry = run.status === "failed" && !(run.agent_id && run.parent_run_id);
    return [
      canRetry && button("Retry", () => askForRetry(run.run_id, reload), "primary"),
      run.agent_id !== null && info.agent_ids.length > 0 && button("Reply", () => askForRun(info.agent_ids, run)),
    ];
  }
  const isAgentAtWork = run.agent_id !== null && run.status !== "parked";
  const resumption = (/** @type {string} */ text) => ({ by: person(), messages: text ? [text] : [] });
  return [
    run.status === "parked" && action("Unpark", "/unpark", note("It tries its next step again.")),
    isAgentAtWork && run.status === "paused" && run.awaits.length === 0
      ? action("Resume", "/resume", input("A message for the agent, if you have one"), resumption)
      : isAgentAtWork && run.status === "running" && action("Pause", "/pause", input("Why"), (text) => ({ reason: text || "manual", by: person() })),
    run.cancel_requested || run.status === "parked"
      ? action("Terminate", "/terminate", input("Why. None of its code runs any more."), (reason) => ({ reason }))
      : action("Cancel", "/cancel", note("It stops what is under way, and so do its children.")),
  ];
}

/**
 * @param {RunDescription} run
 * @param {import("./dom.js").Child[]} actions
 */
function headingOf(run, actions) {
  const session = run.session_id && h("a", { href: `#/?${new URLSearchParams({ session_id: run.session_id })}` }, `session ${run.session_id}`);
  const about = [h("span", "id", run.run_id), session, h("span", "", moment(run.started_at))];
  if (isFinished(run)) about.push(h("span", "", `took ${duration(run.updated_at - run.started_at)}`));
  const labels = Object.entries(run.labels).map(([name, value]) => h("span", "label", `${name}: ${value}`));
  const title = h("div", "", h("h1", "", run.agent_id ?? run.workflow, " ", pill(run.status)), h("p", "about", ...about, ...labels));
  return h("header", "heading", title, h("div", "actions", ...actions));
}

/**
 * @param {string} runId
 * @param {() => void} reload
 */
function askForRetry(runId, reload) {
  const about = h("p", "", "A new run goes on from its last good step. Nothing that has finished is done again.");
  ask("Retry this run", [h("p", "id", runId), about], "Retry run", async () => {
    const retry = await routesOf(runId).post("/retry");
    // A workflow's retry keeps the id, and so the page.
    if (retry.run_id === runId) reload();
    else location.hash = linkTo(retry.run_id);
  });
}

/**
 * @param {string} runId
 * @param {import("./api.js").Moment} shown
 */
function askForFork(runId, shown) {
  const step = shown.fork_step;
  const why = step < shown.step ? `, the last one up to step ${shown.step} that can be copied` : "";
  const about = h("p", "", `A new run goes on from step ${step}${why}. What was under way then is done again, and approvals are asked for again.`);
  ask("Fork from here", [about, field("Its id, if you want to choose one", h("input", { name: "id" }))], "Fork", async (data) => {
    const fork = await routesOf(runId).post("/fork", { step, run_id: data.get("id") || null });
    // Going to another page closes all dialogs, so this one opens afterwards.
    addEventListener("hashchange", () => showRepeats(fork), { once: true });
    location.hash = linkTo(fork.run_id);
  });
}

/** @param {import("./api.js").Forked} fork */
function showRepeats({ repeats, omitted_repeats, unread_children }) {
  const lines = repeats.map(({ run_id, step, activity, input }) => {
    const [name, given] = input?.tool_call_id ? [activity.slice(activity.indexOf(":") + 1), input.payload] : [activity, input];
    return `${name} with ${JSON.stringify(given)}, at step ${step} of ${run_id}`;
  });
  if (omitted_repeats) lines.push(`${omitted_repeats} more`);
  lines.push(...unread_children.map((id) => `Whatever the deleted child ${id} did`));
  if (!lines.length) return;
  const about = h("p", "", "The original began these at-most-once calls after the fork's step.");
  ask("The fork may repeat these calls", [about, h("ul", "", ...lines.map((line) => h("li", "", line)))]);
}

/** @type {import("./main.js").Page} */
export function runPage(info, signal, runId) {
  const routes = routesOf(runId, signal);
  /** The step that is shown; Infinity follows the run. */
  let [step, messages] = [Infinity, MESSAGES_AT_ONCE];
  /** What has been loaded, so that nothing is loaded twice. */
  let loaded = { run: "", moment: "" };
  let [now, version, isFollowing] = [/** @type {import("./api.js").Moment?} */ (null), 0, false];
  /** Text that has been streamed since the moment that is shown. */
  let deltas = /** @type {import("./api.js").StreamEvent[]} */ ([]);

  const [heading, notice, awaits, tree, state, setbacks] = ["", "", "stack", "", "", ""].map((className) => h("div", className));
  const [position, fork] = [h("output", "number"), button("Fork from here", () => now && askForFork(runId, now))];
  const slider = h("input", { type: "range", id: "step", ariaLabel: "Step", min: "1", oninput: () => goTo(slider.valueAsNumber) });
  const latest = button("Latest", () => goTo(Infinity));
  const travel = h("div", { className: "card travel", hidden: true }, position, slider, latest, !info.read_only && fork);
  const [transcript, timeline] = [transcriptView(() => ((messages *= 3), loadMoment())), timelineView((picked) => goTo(picked))];
  const showAwaits = awaitList(awaits, info, () => loadRun());
  const panel = (/** @type {string} */ title, /** @type {Node} */ content) =>
    h("section", { className: "card", ariaLabel: title }, h("h2", "", title), content);
  const conversation = panel("Conversation", transcript.element);

  /** @param {number} wanted */
  function goTo(wanted) {
    step = wanted >= (now?.steps ?? 0) ? Infinity : Math.max(1, wanted);
    showPosition();
    timeline.showStep(step);
    loadMoment();
  }

  function showPosition() {
    const [last, shown] = [now?.steps ?? 0, Math.min(step, now?.steps ?? 0)];
    [slider.max, slider.value, position.value] = [String(last), String(shown), `Step ${shown} of ${last}`];
    [travel.hidden, latest.disabled] = [last === 0, step === Infinity];
  }

  function showDraft() {
    deltas = deltas.filter((delta) => !now || isAfter(delta.id, now.cursor));
    transcript.showDraft((now?.draft ?? "") + (step === Infinity ? deltas.map((delta) => delta.payload.text).join("") : ""));
  }

  /** @param {string} after */
  async function follow(after) {
    for await (const event of routes.events(after)) {
      if (event.type === "assistant_reply" && event.run_id === runId) {
        deltas.push(event);
        showDraft();
      } else if (!event.type.endsWith("_delta") && event.type !== "planner_thought") {
        version += 1;
        loadRun();
      }
    }
  }

  /** An engine without histories has no steps and no timeline. */
  const unlessUnsupported = (/** @type {unknown} */ error) => {
    if (!(error instanceof ApiError && error.status === 501)) throw error;
  };

  const loadMoment = keepLoading(
    async () => {
      const wanted = JSON.stringify([loaded.run, step, messages]);
      if (!loaded.run || wanted === loaded.moment) return;
      now = await routes.get(`/steps/${step === Infinity ? "last" : step}`, { messages }).catch(unlessUnsupported);
      if (now) {
        transcript.show(now.transcript, now.omitted_messages, step === Infinity ? 0 : (now.planner?.message_count ?? 0));
        show(state, now, stateOf);
        if (!isFollowing && step === Infinity && now.run.agent_id && !isFinished(now.run)) {
          isFollowing = true;
          // Whatever ends the stream, the next load begins it again.
          follow(now.cursor).catch(() => {}).finally(() => (isFollowing = false));
        }
      } else if (!conversation.hidden) {
        transcript.show(await routes.get("/transcript"), 0, 0);
      }
      loaded.moment = wanted;
      showPosition();
      showDraft();
    },
    2000,
    signal,
  );

  const loadRun = keepLoading(
    async () => {
      /** @type {[RunDescription, import("./api.js").Run[]]} */
      const [run, family] = await Promise.all([routes.get(""), routes.get("/tree")]);
      const stable = { ...run, updated_at: isFinished(run) ? run.updated_at : 0, waiting: run.agent_id ? [] : run.waiting };
      show(heading, stable, () => headingOf(run, info.read_only ? [] : actionsOf(run, info, () => loadRun())));
      show(notice, stable, noticeOf);
      show(tree, family.length > 1 ? family.map((it) => ({ ...it, updated_at: 0 })) : null, () => treeOf(family, runId));
      await showAwaits(run.awaits);
      conversation.hidden = !run.agent_id;
      const seen = JSON.stringify([run.updated_at, run.status, version]);
      if (seen === loaded.run) return timeline.tick();
      const items = routes.get("/timeline").catch(unlessUnsupported);
      loaded.run = seen;
      loadMoment();
      const work = (await items.catch((error) => ((loaded = { run: "", moment: "" }), Promise.reject(error)))) ?? [];
      timeline.show(work);
      show(setbacks, setbacksOf(work), setbacksPanel);
    },
    1500,
    signal,
  );

  const side = h("div", "stack", setbacks, panel("Timeline", timeline.element), panel("At this step", state), tree);
  return h("div", "stack run", heading, notice, awaits, travel, h("div", "columns", conversation, side));
}
