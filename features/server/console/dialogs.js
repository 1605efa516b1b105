import { post } from "./api.js";
import { button, facts, h, linkTo } from "./dom.js";
import { messageOf } from "./format.js";

/** Who answers are recorded as. */
export function person() {
  return localStorage.getItem("cairnflow.person") || "console";
}

/**
 * Runs what a form asks for, with its controls off meanwhile, and shows in it why that failed.
 * @param {HTMLFormElement} form
 * @param {(data: FormData) => Promise<unknown>} act
 */
export function onSubmit(form, act) {
  const problem = form.appendChild(h("p", { className: "problem", role: "alert" }));
  form.onsubmit = async (event) => {
    event.preventDefault();
    if (form.ariaBusy) return;
    [form.ariaBusy, problem.textContent] = ["true", ""];
    await act(new FormData(form, event.submitter)).catch((error) => (problem.textContent = messageOf(error)));
    form.ariaBusy = null;
  };
  return form;
}

/**
 * @param {string} label
 * @param {HTMLElement} control
 */
export function field(label, control) {
  return h("label", "field", h("span", "", label), control);
}

/**
 * @param {string} title
 * @param {import("./dom.js").Child[]} content
 * @param {string} [verb] Without it there is nothing to do but close.
 * @param {(data: FormData) => Promise<unknown>} [act]
 */
export function ask(title, content, verb, act) {
  const dialog = h("dialog", { ariaLabel: title, onclose: () => dialog.remove() });
  const buttons = h("div", "actions", verb && h("button", "primary", verb), button("Close", () => dialog.close()));
  const form = onSubmit(h("form", "", h("h2", "", title), ...content, buttons), async (data) => {
    await act?.(data);
    dialog.close();
  });
  dialog.append(form);
  document.body.append(dialog);
  dialog.showModal();
}

/**
 * @param {string[]} agentIds
 * @param {import("./api.js").Run} [earlier] The run whose conversation goes on.
 */
export function askForRun(agentIds, earlier) {
  const options = agentIds.map((id) => h("option", { value: id, selected: id === earlier?.agent_id }, id));
  const session = { name: "session", required: true, value: earlier?.session_id ?? "console", readOnly: Boolean(earlier) };
  const fields = [
    field("Agent", h("select", { name: "agent" }, ...options)),
    field("Session", h("input", session)),
    field("Message", h("textarea", { name: "message", required: true, rows: 4, autofocus: true })),
  ];
  ask(earlier ? "Reply" : "New run", fields, "Start", async (data) => {
    const [agent_id, session_id, message] = ["agent", "session", "message"].map((name) => data.get(name));
    await post("sessions", { id: session_id });
    location.hash = linkTo((await post("runs", { agent_id, session_id, message, continue_run: earlier?.run_id })).run_id);
  });
}

export function showKeys() {
  const keys = [
    ["r, i", "Runs, inbox"],
    ["/", "Search"],
    ["j, k", "Next and previous run or request"],
    ["[, ]", "One step back and forward"],
    ["↑, ↓", "Move in the timeline"],
    ["?", "This list"],
  ];
  ask("Keys", [facts(keys.map(([key, meaning]) => [key, meaning]))]);
}
