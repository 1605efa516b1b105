/** @param {number} millis */
export function duration(millis) {
  const [seconds, minutes, hours] = [1e3, 6e4, 36e5].map((unit) => Math.floor(millis / unit));
  if (seconds < 1) return `${Math.max(0, Math.round(millis))} ms`;
  if (minutes < 1) return `${(millis / 1e3).toFixed(1)} s`;
  if (hours < 1) return `${minutes} min ${seconds % 60} s`;
  return hours < 48 ? `${hours} h ${minutes % 60} min` : `${Math.floor(hours / 24)} days`;
}

const MOMENT = new Intl.DateTimeFormat(undefined, { dateStyle: "medium", timeStyle: "medium" });

/** @param {number} millis */
export function moment(millis) {
  return MOMENT.format(millis);
}

/** @param {import("./api.js").Usage | undefined} usage */
export function tokens(usage) {
  if (!usage?.input_tokens && !usage?.output_tokens) return "";
  return `${usage.input_tokens.toLocaleString()} in · ${usage.output_tokens.toLocaleString()} out`;
}

/** @param {unknown} value */
export function json(value) {
  return typeof value === "string" ? value : JSON.stringify(value, null, 2);
}

/** @param {import("./api.js").Run} run */
export function isFinished(run) {
  return ["completed", "failed", "canceled"].includes(run.status);
}

/** @param {unknown} error */
export function messageOf(error) {
  return error instanceof Error ? error.message : String(error);
}
