// All that the page shows is made here, from elements and text nodes. Nothing is ever parsed as markup.

/** @typedef {Node | string | number | false | null | undefined} Child */

/** Characters that reorder a line could make one argument look like another. */
const REORDERING = /[\u202a-\u202e\u2066-\u2069]/g;

/** @param {Child[]} children */
function nodes(children) {
  const spell = (/** @type {string} */ character) => `\\u${character.charCodeAt(0).toString(16)}`;
  return children.flatMap((child) => {
    if (child === false || child === null || child === undefined) return [];
    return [child instanceof Node ? child : document.createTextNode(String(child).replace(REORDERING, spell))];
  });
}

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {Partial<HTMLElementTagNameMap[Tag]> | string} properties Or its classes.
 * @param {Child[]} children
 */
export function h(tag, properties, ...children) {
  const element = document.createElement(tag);
  Object.assign(element, typeof properties === "string" ? { className: properties } : properties);
  element.append(...nodes(children));
  return element;
}

/** @type {WeakMap<Element, string>} */
const keys = new WeakMap();

/**
 * Shows one element for each item. Those whose key has not changed stay as they are, with their
 * focus, their selection and what has been typed into them.
 * @template Item
 * @param {Element} parent
 * @param {Item[]} items
 * @param {(item: Item) => Element} render
 * @param {(item: Item) => string} keyOf
 */
export function reconcile(parent, items, render, keyOf = JSON.stringify) {
  const known = new Map([...parent.children].map((child) => [keys.get(child), child]));
  const wanted = items.map((item) => {
    const key = keyOf(item);
    const element = known.get(key) ?? render(item);
    known.delete(key);
    keys.set(element, key);
    return element;
  });
  const kept = new Set(wanted);
  [...parent.children].filter((child) => !kept.has(child)).forEach((child) => child.remove());
  wanted.forEach((element, place) => {
    if (parent.children[place] !== element) parent.insertBefore(element, parent.children[place] ?? null);
  });
}

/**
 * Shows `value`, unless it is shown already.
 * @template Value
 * @param {Element} parent
 * @param {Value | null | undefined} value
 * @param {(value: Value) => Element} render
 */
export function show(parent, value, render) {
  reconcile(parent, value === null || value === undefined ? [] : [value], render);
}

/** @param {[string, Child][]} rows Those without a value are left out. */
export function facts(rows) {
  const given = rows.filter(([, value]) => value || value === 0);
  return h("dl", "facts", ...given.flatMap(([name, value]) => [h("dt", "", name), h("dd", "", value)]));
}

/**
 * @param {string} label
 * @param {() => unknown} onclick
 * @param {string} className
 */
export function button(label, onclick, className = "") {
  return h("button", { type: "button", className, onclick }, label);
}

/** @param {string} status */
export function pill(status) {
  return h("span", `pill ${status}`, status);
}

/** @param {string} runId */
export function linkTo(runId) {
  return `#/runs/${encodeURIComponent(runId)}`;
}

/** @param {string} id */
export function byId(id) {
  return /** @type {HTMLElement} */ (document.getElementById(id));
}
