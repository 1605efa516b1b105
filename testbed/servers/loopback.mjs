// Preloaded into servers that have no option for their host: it confines them to loopback, and
// prints the port that each has been given.
import { Server } from "node:net";

// `listen` with a host would bind later, and some servers read their port at once.
const prototype = /** @type {{ _listen2: (...args: unknown[]) => void }} */ (
  /** @type {unknown} */ (Server.prototype)
);
const bind = prototype._listen2;

/**
 * @this {Server}
 * @param {unknown[]} args
 * @returns {void}
 */
prototype._listen2 = function (...args) {
  const [, port, , ...rest] = args;
  bind.call(this, "127.0.0.1", port, 4, ...rest);
  const address = this.address();
  if (address !== null && typeof address === "object") {
    process.stderr.write(`bound to http://${address.address}:${address.port}\n`);
  }
};
