import { button, h, reconcile, show } from "./dom.js";
import { json } from "./format.js";

const LONGEST_SUMMARY = 300;

/**
 * Its content is made when it is first opened, since it may be megabytes.
 * @param {string} className
 * @param {string} title
 * @param {unknown} value
 */
function folded(className, title, value) {
  const gist = (typeof value === "string" ? value : JSON.stringify(value)).slice(0, LONGEST_SUMMARY);
  const details = h("details", className, h("summary", "", h("strong", "", title), h("span", "gist", gist)));
  details.addEventListener("toggle", () => details.append(h("pre", "", json(value))), { once: true });
  return details;
}

/**
 * @param {import("./api.js").Part} part
 * @param {Map<string, string>} tools By the id of their call.
 */
function partOf({ text, citations, thinking, tool_use, tool_result, image, document }, tools) {
  if (tool_use) return folded("tool", `→ ${tool_use.name}`, tool_use.input);
  if (tool_result) {
    const title = `← ${tools.get(tool_result.tool_use_id) ?? "result"}${tool_result.is_error ? " failed" : ""}`;
    return folded(tool_result.is_error ? "tool failed" : "tool", title, tool_result.content);
  }
  if (thinking) return folded("thinking", "Thinking", thinking.text || "(hidden by the provider)");
  if (image || document) return h("p", "faint", document ? `A document: ${document.name}` : "An image");
  return (text || citations) && h("p", "text", text ?? citations?.text);
}

/** @param {() => void} showEarlier */
export function transcriptView(showEarlier) {
  const [messages, draft, earlier] = [h("ol", "messages"), h("div", ""), button("Show earlier messages", showEarlier)];
  const element = h("div", { className: "scroll transcript", tabIndex: 0, role: "group", ariaLabel: "Transcript" }, earlier, messages, draft);
  earlier.hidden = true;

  /** It follows the end, unless the reader has scrolled away from that. */
  const change = (/** @type {() => void} */ apply) => {
    const isAtEnd = element.scrollHeight - element.scrollTop - element.clientHeight < 40;
    apply();
    if (isAtEnd) element.scrollTop = element.scrollHeight;
  };
  return {
    element,

    /**
     * @param {import("./api.js").Message[]} transcript
     * @param {number} omitted
     * @param {number} seen How many the planner was last given.
     */
    show(transcript, omitted, seen) {
      const calls = transcript.flatMap((message) => message.parts.flatMap((part) => part.tool_use ?? []));
      const tools = new Map(calls.map((call) => [call.id, call.name]));
      const numbered = transcript.map((message, place) => ({ ...message, number: omitted + place + 1 }));
      change(() => {
        earlier.hidden = omitted === 0;
        reconcile(messages, numbered, ({ role, parts }) => {
          const speaker = parts.every((part) => part.tool_result) ? "tools" : role;
          return h("li", `message ${speaker}`, h("span", "role", speaker), h("div", "", ...parts.map((part) => partOf(part, tools))));
        });
        numbered.forEach(({ number }, place) => messages.children[place].classList.toggle("last-seen", number === seen));
      });
    },

    /** @param {string} text What the model is still writing. */
    showDraft(text) {
      const render = () => h("div", "message assistant", h("span", "role", "assistant"), h("p", "text streaming", text));
      change(() => show(draft, text || null, render));
    },
  };
}
