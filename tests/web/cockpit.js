// Drives the cockpit in Chromium: node cockpit.js URL TOKEN NAME.
// The daemon's book is empty until this prints "empty", and then gets NAME in breach. It is frozen at "freeze".

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { chromium } from "playwright-core";

const [url, token, name] = process.argv.slice(2);
const executablePath = process.env.CHROMIUM ?? execFileSync("sh", ["-c", "command -v chromium"], { encoding: "utf8" }).trim();
const browser = await chromium.launch({ executablePath, args: ["--disable-gpu", "--disable-quic"] });
try {
  const page = await browser.newPage({ viewport: { width: 1280, height: 720 } });
  const faults = [];
  page.on("pageerror", (error) => faults.push(error.message));
  page.on("console", (message) => message.text().includes("Content Security Policy") && faults.push(message.text()));
  page.on("request", (request) => request.url().startsWith(url) || faults.push(request.url()));
  const region = (title) => page.getByRole("region", { name: title, exact: true });
  const press = async (target) => {
    await target.focus();
    await page.keyboard.press("Enter");
  };

  await page.goto(url);
  await region("Portfolio").getByText("Loading…").waitFor();
  await page.getByLabel("Token").fill(token);
  await page.keyboard.press("Enter");
  await region("Loss distribution").getByText("no performing loans").waitFor();
  console.log("empty");

  await region("Largest contributors").getByRole("link", { name }).waitFor();
  await page.getByRole("img", { name: /Loss distribution: VaR/ }).waitFor();
  assert.ok(await page.evaluate(() => document.documentElement.scrollWidth <= innerWidth), "the page scrolls sideways");

  await press(page.getByRole("link", { name: "Limits" }));
  await press(page.getByRole("button", { name: "Acknowledge" }));
  await page.getByLabel("Comment").fill("<i>seen</i>");
  await page.keyboard.press("Enter");
  await region("Open incidents").getByText(/^officer, .*: <i>seen<\/i>$/).waitFor();

  await press(page.getByRole("link", { name: "Obligors" }));
  await page.getByRole("searchbox").fill("no such name");
  await region("Search").getByText("No obligor matches").waitFor();
  await page.getByRole("searchbox").fill("ONERROR");
  await press(region("Search").getByRole("link", { name }));
  await region("Limits").getByText("Breach").waitFor();
  assert.equal(await page.locator("h2").first().textContent(), name);
  assert.equal(await page.locator("main img, main b, main i").count(), 0);

  await press(page.getByRole("link", { name: "Price more lending" }));
  await region("Marginal capital").getByRole("rowheader", { name: "retail" }).waitFor();
  await page.getByLabel("Exposure", { exact: true }).fill("lots");
  await page.keyboard.press("Enter");
  await region("Quote").getByText("Write the amount as").waitFor();
  await page.getByLabel("Exposure", { exact: true }).fill("0.5k");
  await page.keyboard.press("Enter");
  await page.getByRole("img", { name: "Capital against deal size" }).waitFor();
  await region("Quote").getByText("this deal would breach").waitFor();
  assert.match(await region("Quote").textContent(), /Expected loss2\.25/);

  console.log("freeze");
  await page.getByText("The daemon does not answer. What you see is from").waitFor();
  console.log("thaw");
  await page.getByText("Live", { exact: true }).waitFor();
  assert.deepEqual(faults, []);
} finally {
  await browser.close();
}
