// The chain workload on a Restate server at its default loopback ports: chain_restate.mjs RUNS STEPS IN_FLIGHT.
import http from "node:http";
import http2 from "node:http2";
import * as restate from "@restatedev/restate-sdk";

const [runs, steps, inFlight] = process.argv.slice(2).map(Number);
const chain = restate.service({
  name: "chain",
  handlers: {
    run: async (/** @type {restate.Context} */ ctx, /** @type {string} */ text) => {
      for (let i = 0; i < steps; i++) text = await ctx.run("echo", () => text);
      return text;
    },
  },
});
await new Promise((up) =>
  http2.createServer(restate.createEndpointHandler({ services: [chain] })).listen(9080, "127.0.0.1", () => up(null)));

const agent = new http.Agent({ keepAlive: true });
/** @type {(port: number, path: string, body: unknown) => Promise<unknown>} */
const post = (port, path, body) => new Promise((done, fail) => {
  const options = { host: "127.0.0.1", port, path, agent, method: "POST", headers: { "content-type": "application/json" } };
  http.request(options, async (reply) => {
    let text = "";
    for await (const part of reply) text += part;
    if ((reply.statusCode ?? 500) < 300) done(JSON.parse(text));
    else fail(new Error(text));
  }).on("error", fail).end(JSON.stringify(body));
});
await post(9070, "/deployments", { uri: "http://127.0.0.1:9080", force: true });

const text = "x".repeat(100);
const lane = async (/** @type {number} */ first) => {
  for (let run = first; run < runs; run += inFlight)
    if (await post(8080, "/chain/run", text) !== text) throw new Error("wrong result");
};
await post(8080, "/chain/run", text);
const began = performance.now();
await Promise.all(Array.from({ length: inFlight }, (_, first) => lane(first)));
console.log(`steps_per_s ${Math.round(runs * steps / (performance.now() - began) * 1000)}`);
process.exit(0);
