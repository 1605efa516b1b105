// The server's API. /v1/openapi.json describes these types in full.

/**
 * @typedef {{ input_tokens: number, output_tokens: number, model?: string }} Usage
 * @typedef {{ run_id: string, workflow: string, agent_id: string?, session_id: string?, parent_run_id: string?,
 *   status: string, labels: Record<string, string>, started_at: number, updated_at: number }} Run
 * @typedef {{ id: string, prompt: string, options: { id: string, label: string }[], allow_multiple?: boolean }} Question
 * @typedef {{ tool_name: string, tool_call_id: string, payload: unknown }} Call
 * @typedef {{ id: string } & (({ kind: "confirmation", title: string, prompt: string } & Call)
 *   | { kind: "clarification", question: string } | { kind: "questions", title?: string, questions: Question[] }
 *   | { kind: "external_tools", items: Call[] }
 *   | ({ kind: "unknown_outcome", prompt: string, reason: string, idempotency_key?: string } & Call))} Await
 * @typedef {{ run_id: string, request: Await }} PendingAwait
 * @typedef {Run & { cancel_requested: boolean, waiting: { message: string }[], awaits: PendingAwait[], output: unknown,
 *   last_failure: { message: string }?, parked: { message: string, likely_cause: string, remedy: string }? }} RunDescription
 * @typedef {{ text?: string, thinking?: { text: string }, citations?: { text: string }, image?: object,
 *   document?: { name: string }, tool_use?: { id: string, name: string, input: unknown },
 *   tool_result?: { tool_use_id: string, content: unknown, is_error: boolean } }} Part
 * @typedef {{ role: string, parts: Part[] }} Message
 * @typedef {{ started_at: number, ended_at: number?, error?: string }} Span
 * @typedef {Span & { kind: string, name: string, detail: string, status: string, step: number, attempts?: Span[],
 *   usage?: Usage, child_run_id?: string }} Work
 * @typedef {{ turn: number, message_count: number, reminders: { text: string }[], finalizing: string?,
 *   prompt_refs: { prompt_id: string, version: string }[], caps: { max_tool_calls: number, tool_calls: number } }} PlannerView
 * @typedef {{ step: number, steps: number, event: string, cursor: string, at: number, run: Run, phase: string?,
 *   transcript: Message[], omitted_messages: number, draft: string, pending: Work[], planner: PlannerView?,
 *   usage: Usage, fork_step: number }} Moment
 * @typedef {{ id: string, run_id: string, type: string, payload: { text?: string } }} StreamEvent
 * @typedef {{ run_id: string, step: number, activity: string, input: any }} Repeat
 * @typedef {Run & { repeats: Repeat[], omitted_repeats: number, unread_children: string[] }} Forked
 * @typedef {{ read_only: boolean, agent_ids: string[] }} Info
 * @typedef {Record<string, string | number | null | undefined>} Query
 */

export class ApiError extends Error {
  /**
   * @param {number} status
   * @param {string} message
   */
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

/** @param {string} token It is forgotten when the tab closes. */
export function useToken(token) {
  if (!/^[ -~]+$/.test(token.trim())) throw new Error("A token has only visible ASCII characters. Was more than the token pasted?");
  sessionStorage.setItem("cairnflow.token", token.trim());
}

/**
 * Keeps numbers that JavaScript would round, so that nobody approves other digits than they see.
 * @param {string} text
 */
export function parse(text) {
  const { rawJSON } = /** @type {{ rawJSON?: (source: string) => unknown }} */ (/** @type {unknown} */ (JSON));
  /** @type {(key: string, value: unknown, context?: { source?: string }) => unknown} */
  const revive = (_, value, context) =>
    Number.isInteger(value) && !Number.isSafeInteger(value) && rawJSON && context?.source ? rawJSON(context.source) : value;
  return JSON.parse(text, /\d{16}/.test(text) ? revive : undefined);
}

/**
 * @param {string} path
 * @param {Query} query
 * @param {RequestInit} request
 */
async function send(path, query, request) {
  const url = new URL(`../v1/${path}`, document.baseURI);
  for (const [name, value] of Object.entries(query)) {
    if (value || value === 0) url.searchParams.set(name, String(value));
  }
  const token = sessionStorage.getItem("cairnflow.token");
  const headers = { "content-type": "application/json", ...(token && { authorization: `Bearer ${token}` }) };
  const response = await fetch(url, { ...request, headers });
  if (response.ok) return response;
  const problem = await response.json().catch(() => ({ message: `The server answered ${response.status}.` }));
  throw new ApiError(response.status, problem.message);
}

/**
 * @param {string} path
 * @param {Query} query
 * @param {AbortSignal} [signal]
 */
export async function get(path, query = {}, signal) {
  return parse(await (await send(path, query, { signal })).text());
}

/**
 * @param {string} path
 * @param {unknown} body
 * @param {Query} query
 */
export async function post(path, body, query = {}) {
  return parse((await (await send(path, query, { method: "POST", body: JSON.stringify(body) })).text()) || "null");
}

/**
 * The routes of one run. Its id goes in the query, since a path cannot hold every id.
 * @param {string} id
 * @param {AbortSignal} [signal] It ends reads, and never a change.
 */
export function routesOf(id, signal) {
  return {
    get: (/** @type {string} */ path, /** @type {Query} */ query = {}) => get(`runs/-${path}`, { ...query, id }, signal),
    post: (/** @type {string} */ path, /** @type {unknown} */ body = null) => post(`runs/-${path}`, body, { id }),

    /**
     * An EventSource would do, but cannot send a token.
     * @param {string} after
     * @returns {AsyncGenerator<StreamEvent>}
     */
    async *events(after) {
      const { body } = await send("runs/-/events", { id, after, profile: "agent_debug", children: "linked" }, { signal });
      const reader = body?.pipeThrough(new TextDecoderStream()).getReader();
      let rest = "";
      for (let read = await reader?.read(); read && !read.done; read = await reader?.read()) {
        const lines = (rest + read.value).split("\n");
        rest = lines.pop() ?? "";
        const data = lines.filter((line) => line.startsWith("data:")).map((line) => parse(line.slice(5)));
        yield* data.filter((event) => event.id);
      }
    },
  };
}

/**
 * @param {string} cursor
 * @param {string} other
 */
export function isAfter(cursor, other) {
  const [[major, minor], [otherMajor, otherMinor]] = [cursor, other].map((text) => text.split(".").map(BigInt));
  return major > otherMajor || (major === otherMajor && minor > otherMinor);
}

/**
 * Runs `load` now, then every so often, and whenever the result is called; never twice at once.
 * @param {() => Promise<void>} load
 * @param {number} interval
 * @param {AbortSignal} signal
 */
export function keepLoading(load, interval, signal) {
  let [isLoading, isDue, timer] = [false, false, 0];
  const run = async () => {
    isDue = isLoading;
    if (isLoading || signal.aborted) return;
    clearTimeout(timer);
    isLoading = true;
    const began = performance.now();
    const error = await load().catch((/** @type {unknown} */ failure) => failure);
    isLoading = false;
    if (!signal.aborted) dispatchEvent(new CustomEvent("loaded", { detail: error }));
    // A slow server gets a rest, and so does the server of a hidden tab.
    const took = performance.now() - began;
    timer = setTimeout(run, isDue ? took / 2 : Math.max(interval * (document.hidden ? 10 : 1), took * 4));
  };
  run();
  return run;
}
