// What runs have asked people: a form for each, and the inbox of all.

import { get, keepLoading, parse, routesOf } from "./api.js";
import { field, onSubmit, person } from "./dialogs.js";
import { button, facts, h, linkTo, reconcile } from "./dom.js";
import { json } from "./format.js";

const PAGE = 50;
const SETTLING_MS = 1000;

/** @type {WeakMap<Element, number>} */
const movedAt = new WeakMap();

/**
 * @param {string} label
 * @param {string} value
 * @param {string} className
 */
function submit(label, value = "", className = "primary") {
  return h("button", { name: "choice", value, className }, label);
}

/** @param {import("./api.js").Call} call */
function callOf(call) {
  return h("div", "call", h("code", "", call.tool_name), h("pre", "", JSON.stringify(call.payload, null, 2)));
}

/** @param {string} text JSON, or else text. */
function valueOf(text) {
  try {
    return parse(text);
  } catch {
    return text;
  }
}

/** @param {string} text JSON, or nothing. */
function resultOf(text) {
  try {
    return text.trim() ? parse(text) : null;
  } catch {
    throw new Error("The result is not JSON. Put text in double quotes, or leave the field empty.");
  }
}

/**
 * @param {import("./api.js").Await} request
 * @returns {{ title: string, content: Node[], buttons: Node[], answer: (data: FormData) => object }}
 */
function formOf(request) {
  switch (request.kind) {
    case "confirmation":
      return {
        title: request.title,
        content: [h("p", "text", request.prompt), callOf(request)],
        buttons: [submit("Approve", "approve"), submit("Deny", "deny", "danger")],
        answer: (data) => ({ approved: data.get("choice") === "approve", by: person() }),
      };
    case "clarification":
      return {
        title: "A question",
        content: [field(request.question, h("textarea", { name: "text", rows: 2, required: true }))],
        buttons: [submit("Answer")],
        answer: (data) => ({ text: data.get("text") }),
      };
    case "questions":
      return {
        title: request.title ?? "Questions",
        content: request.questions.map(({ prompt, options, allow_multiple }, place) => {
          const input = { type: allow_multiple ? "checkbox" : "radio", name: `question-${place}` };
          const choices = options.map(({ id, label }) => h("label", "choice", h("input", { ...input, value: id }), label));
          return h("fieldset", "", h("legend", "text", prompt), ...choices);
        }),
        buttons: [submit("Answer")],
        answer: (data) => ({
          choices: Object.fromEntries(request.questions.map(({ id }, place) => [id, data.getAll(`question-${place}`)])),
        }),
      };
    case "external_tools":
      return {
        title: "Tools to run elsewhere",
        content: request.items.flatMap((call, place) => [
          callOf(call),
          field("Its result, as JSON or text", h("textarea", { name: `result-${place}`, rows: 2, required: true })),
          h("label", "choice", h("input", { type: "checkbox", name: `failed-${place}` }), "It failed"),
        ]),
        buttons: [submit("Send results")],
        answer: (data) => ({
          results: request.items.map(({ tool_call_id }, place) => {
            const text = String(data.get(`result-${place}`));
            return data.has(`failed-${place}`) ? { tool_call_id, error: text } : { tool_call_id, result: valueOf(text) };
          }),
        }),
      };
    case "unknown_outcome":
      return {
        title: "An unknown outcome",
        content: [
          h("p", "text", request.prompt),
          callOf(request),
          facts([
            ["reason", h("span", "text", request.reason)],
            ["idempotency key", request.idempotency_key && h("code", "", request.idempotency_key)],
          ]),
          field("If it happened: its result as JSON, if you have it", h("textarea", { name: "result", rows: 2 })),
        ],
        // Neither is the usual answer, so neither stands out.
        buttons: [submit("It happened", "happened", ""), submit("It did not happen", "did-not-happen", "")],
        answer: (data) => ({ happened: data.get("choice") === "happened", result: resultOf(String(data.get("result"))), by: person() }),
      };
    default:
      return { title: "A request", content: [h("pre", "", json(request))], buttons: [], answer: () => ({}) };
  }
}

/**
 * A form never changes while it is shown, a new one comes last, and one that has just moved takes no
 * answer, so that a click cannot land on another request than was read.
 * @param {HTMLElement} parent
 * @param {import("./api.js").Info} info
 * @param {() => void} onAnswered
 */
export function awaitList(parent, info, onAnswered) {
  /** @param {import("./api.js").PendingAwait} pending */
  const render = ({ run_id, request }) => {
    const { title, content, buttons, answer } = formOf(request);
    const heading = h("header", "", h("h3", "", title), h("a", { href: linkTo(run_id), className: "id" }, run_id));
    const actions = !info.read_only && h("div", "actions", ...buttons);
    const form = h("form", { className: "card await stop", tabIndex: -1, ariaLabel: title }, heading, ...content, actions);
    return onSubmit(form, async (data) => {
      if (performance.now() - (movedAt.get(form) ?? -Infinity) < SETTLING_MS) {
        throw new Error("This request has just moved. Check that it is the one you mean, and answer again.");
      }
      await routesOf(run_id).post(`/awaits/${encodeURIComponent(request.id)}`, { kind: request.kind, ...answer(data) });
      form.focus();
      actions && actions.replaceChildren(h("span", "faint", "Answered."));
      onAnswered();
    });
  };
  const keyOf = (/** @type {import("./api.js").PendingAwait} */ pending) => JSON.stringify([pending.run_id, pending.request.id]);
  /** @type {Map<string, import("./api.js").PendingAwait>} */
  let shown = new Map();
  return async (/** @type {import("./api.js").PendingAwait[]} */ open, isWhole = true) => {
    const now = new Map(open.map((pending) => [keyOf(pending), pending]));
    // What is missing from one page of many may only have been pushed to the next.
    const unseenRuns = new Set([...shown].filter(([key]) => !isWhole && !now.has(key)).map(([, { run_id }]) => run_id));
    const others = await Promise.all([...unseenRuns].map((id) => routesOf(id).get("").then((run) => run.awaits, () => [])));
    const stillOpen = new Set(others.flat().map(keyOf));
    const placeOf = (/** @type {Element} */ form) => form.getBoundingClientRect().top;
    const places = new Map([...parent.children].map((form) => [form, placeOf(form)]));
    const isKept = (/** @type {string} */ key) => now.has(key) || stillOpen.has(key);
    // Under the pointer, one that has been answered keeps its place.
    const isHeld = parent.matches(":hover");
    shown = new Map([...[...shown].filter(([key]) => isHeld || isKept(key)), ...now]);
    reconcile(parent, [...shown.values()], render, keyOf);
    [...shown.keys()].forEach((key, place) => parent.children[place].toggleAttribute("inert", !isKept(key)));
    for (const [form, place] of places) {
      if (form.isConnected && placeOf(form) !== place) movedAt.set(form, performance.now());
    }
  };
}

/** @type {import("./main.js").Page} */
export function inboxPage(info, signal) {
  let limit = PAGE;
  const [list, empty] = [h("div", "stack"), h("p", { className: "empty", hidden: true }, "Nothing waits for you.")];
  const more = button("Show more", () => ((limit = Math.min(1000, limit + PAGE)), load()));
  const name = h("input", { value: person(), onchange: () => localStorage.setItem("cairnflow.person", name.value) });
  const showAwaits = awaitList(list, info, () => load());
  more.hidden = true;
  const load = keepLoading(
    async () => {
      const page = await get("awaits", { limit }, signal);
      await showAwaits(page.items, !page.next);
      [empty.hidden, more.hidden] = [page.items.length > 0 || Boolean(page.next), !page.next];
    },
    1500,
    signal,
  );
  const heading = h("header", "heading", h("h1", "", "Inbox"), !info.read_only && field("Answering as", name));
  return h("div", "narrow", heading, list, empty, more);
}
