// What a run has spent its time on. Only the rows in view exist, so a long run costs no more.

import { facts, h, linkTo, pill, show } from "./dom.js";
import { duration, moment, tokens } from "./format.js";

/** @typedef {import("./api.js").Work} Work */

const ROW_HEIGHT = 30;
const SPARE_ROWS = 12;
const IDLE_KINDS = ["wait", "timer", "parked"];

/**
 * Places a time between 0 and 100. Stretches without work are drawn shorter, or one night of waiting
 * would leave no room for anything else.
 * @param {Work[]} items
 * @param {number} now
 */
function scaleOf(items, now) {
  const times = [...new Set(items.flatMap((item) => [item.started_at, item.ended_at ?? now]))].sort((a, b) => a - b);
  const work = items.filter((item) => !IDLE_KINDS.includes(item.kind) && !item.child_run_id);
  const stretches = times.slice(1).map((end, place) => ({
    start: times[place],
    length: end - times[place],
    isBusy: work.some((item) => item.started_at <= times[place] && (item.ended_at ?? now) >= end),
  }));
  const longestIdle = Math.max(1, stretches.reduce((sum, it) => sum + (it.isBusy ? it.length : 0), 0) / 3);
  const drawn = (/** @type {number} */ time) =>
    stretches.reduce((sum, { start, length, isBusy }) => {
      const share = Math.min(1, Math.max(0, (time - start) / length));
      return sum + share * (isBusy ? length : Math.min(length, longestIdle));
    }, 0);
  const whole = drawn(Infinity) || 1;
  return (/** @type {number} */ time) => (drawn(time) / whole) * 100;
}

/** @param {Work} item */
function statusOf(item) {
  return pill(item.status === "running" && IDLE_KINDS.includes(item.kind) ? "waiting" : item.status);
}

/** @param {Work} item */
function detailsOf(item) {
  const failed = (item.attempts ?? []).flatMap(({ error }, place) => (error ? [`Attempt ${place + 1}: ${error}`] : []));
  return facts([
    [item.kind, h("span", "", item.name, " ", statusOf(item))],
    ["began", `${moment(item.started_at)}, at step ${item.step}`],
    ["with", item.detail],
    ["model", item.usage?.model],
    ["retried", failed.length > 0 && h("span", "text", failed.join("\n"))],
    ["error", item.error && h("span", "text problem", item.error)],
    ["child run", item.child_run_id && h("a", { href: linkTo(item.child_run_id) }, item.child_run_id)],
  ]);
}

/** @param {(step: number) => void} onPick */
export function timelineView(onPick) {
  let [items, step, picked] = [/** @type {Work[]} */ ([]), Infinity, -1];
  const [rows, details] = [h("div", "rows"), h("div", "picked")];
  const list = h("div", { className: "scroll timeline", tabIndex: 0, role: "listbox", ariaLabel: "Timeline" }, rows);

  /**
   * @param {Work} item
   * @param {number} place
   * @param {(time: number) => number} scale
   * @param {number} now
   */
  const rowOf = (item, place, scale, now) => {
    const barOf = (/** @type {import("./api.js").Span} */ span, /** @type {string} */ className) => {
      const bar = h("i", className);
      const [left, right] = [scale(span.started_at), scale(span.ended_at ?? now)];
      Object.assign(bar.style, { left: `${left}%`, width: `${right - left}%` });
      return bar;
    };
    const tries = item.attempts?.length ?? 0;
    const bars = tries > 1 ? (item.attempts ?? []).slice(-20).map((it) => barOf(it, it.error ? "failed" : item.status)) : [];
    const row = h(
      "div",
      { id: `work-${place}`, className: `work ${item.kind}`, role: "option", ariaSelected: String(place === picked) },
      h("span", "kind", item.kind),
      h("span", "name", item.name, tries > 1 && h("b", "retries", `×${tries}`), item.status !== "completed" && statusOf(item)),
      h("span", "track", barOf(item, tries > 1 ? "backoff" : item.status), ...bars),
      h("span", "number", duration((item.ended_at ?? now) - item.started_at)),
      h("span", "number faint", tokens(item.usage)),
    );
    Object.assign(row, { ariaPosInSet: place + 1, ariaSetSize: items.length, onpointerdown: () => pick(place) });
    row.classList.toggle("later", item.step > step);
    row.style.top = `${place * ROW_HEIGHT}px`;
    return row;
  };

  const draw = () => {
    rows.style.height = `${items.length * ROW_HEIGHT}px`;
    const first = Math.max(0, Math.floor(list.scrollTop / ROW_HEIGHT) - SPARE_ROWS);
    const inView = items.slice(first, first + Math.ceil(list.clientHeight / ROW_HEIGHT) + 2 * SPARE_ROWS);
    const now = Math.max(Date.now(), items.at(-1)?.started_at ?? 0);
    const scale = scaleOf(inView, now);
    rows.replaceChildren(...inView.map((item, place) => rowOf(item, first + place, scale, now)));
    list.setAttribute("aria-activedescendant", picked < 0 ? "" : `work-${picked}`);
    show(details, items[picked], detailsOf);
  };

  const reveal = (/** @type {number} */ place) => {
    rows.style.height = `${items.length * ROW_HEIGHT}px`;
    list.scrollTop = Math.max(Math.min(list.scrollTop, place * ROW_HEIGHT), (place + 1) * ROW_HEIGHT - list.clientHeight);
  };

  const pick = (/** @type {number} */ place) => {
    picked = Math.max(0, Math.min(items.length - 1, place));
    reveal(picked);
    draw();
    if (items[picked]) onPick(items[picked].step);
  };

  list.onscroll = draw;
  list.onkeydown = (event) => {
    /** @type {Record<string, number>} */
    const moves = { ArrowDown: 1, ArrowUp: -1, PageDown: 10, PageUp: -10, Home: -Infinity, End: Infinity };
    if (!Object.hasOwn(moves, event.key)) return;
    event.preventDefault();
    pick(picked + moves[event.key]);
  };

  return {
    element: h("div", "", list, details),

    /** Lets the durations of open work run on. */
    tick() {
      if (items.some((item) => item.ended_at === null)) draw();
    },
    /** @param {Work[]} all */
    show(all) {
      const isAtEnd = list.scrollHeight - list.scrollTop - list.clientHeight < ROW_HEIGHT;
      items = all;
      if (isAtEnd && step === Infinity) reveal(items.length - 1);
      draw();
    },

    /** @param {number} shown What began after this step is faded. */
    showStep(shown) {
      step = shown;
      if (items[picked]?.step !== step) reveal(items.findLastIndex((item) => item.step <= step));
      draw();
    },
  };
}
