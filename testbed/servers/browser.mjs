// Drives one page of headless Chromium. Each line of input is JSON: the body of an async function of
// `page` and `given`, and the value of `given`. Each is answered with a line that begins with `done `.
import { createInterface } from "node:readline";
import { chromium } from "playwright-core";

const args = ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--no-proxy-server", "--disable-gpu", "--disable-quic"];
const browser = await chromium.launch({ executablePath: process.argv[2], args });
const page = await browser.newPage({ viewport: { width: 1360, height: 860 }, locale: "en-GB", timezoneId: "UTC" });
page.setDefaultTimeout(45_000);

/** @type {string[]} */
const faults = [];
page.on("pageerror", (error) => faults.push(String(error.stack)));
page.on("dialog", (dialog) => faults.push(`a script has run: ${dialog.message()}`));
page.on("request", (request) => request.url().startsWith("http://127.0.0.1:") || faults.push(`it asked for ${request.url()}`));

const AsyncFunction = /** @type {FunctionConstructor} */ ((async () => {}).constructor);
process.stdout.write("ready\n");
for await (const line of createInterface({ input: process.stdin })) {
  const [body, given] = JSON.parse(line);
  const value = await new AsyncFunction("page", "given", body)(page, given).catch(async (/** @type {Error} */ error) => {
    faults.push(`${error.message}\nThe page says: ${await page.innerText("body")}`);
  });
  process.stdout.write(`done ${JSON.stringify({ value, faults: faults.splice(0) })}\n`);
}
await browser.close();
