// Starts Chromium, and fails on whatever a page complains of or loads from elsewhere.

import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { chromium } from "playwright-core";

export const given = JSON.parse(process.argv[2]);

const QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic", "--no-proxy-server"];

/** `expected` matches the complaints that the scenario provokes. */
export async function scenario(steps, expected = /$^/) {
  const executablePath = execFileSync("sh", ["-c", "command -v chromium"], { encoding: "utf8" }).trim();
  const browser = await chromium.launch({ executablePath, args: QUIET });
  const complaints = [];
  try {
    const page = await browser.newPage({ baseURL: given.url, timezoneId: "UTC" });
    page.setDefaultTimeout(120_000);
    page.on("console", (message) => ["error", "warning"].includes(message.type()) && complaints.push(message.text()));
    page.on("pageerror", (error) => complaints.push(error.stack));
    page.on("dialog", (dialog) => (dialog.type() === "confirm" || complaints.push("a script has run")) && dialog.accept());
    const isElsewhere = (url) => url.hostname !== "127.0.0.1";
    await page.route(isElsewhere, (route) => complaints.push(route.request().url()) && route.abort());
    await steps(page);
  } finally {
    await browser.close();
    assert.deepEqual(complaints.filter((text) => !expected.test(text)), []);
  }
  console.log("done");
}

/** Does something that loads a page, and waits for that page and its plots. */
export async function follow(page, action) {
  await Promise.all([page.waitForEvent("load"), action()]);
  await page.waitForFunction(() => [...document.querySelectorAll(".plots")].every((place) => place.dataset.state));
}

export const open = (page, path) => follow(page, () => page.goto(path));
export const click = (page, role, name) => follow(page, () => page.getByRole(role, { name, exact: true }).first().click());
export const texts = (page, selector) => page.locator(selector).allInnerTexts();
export const figure = (page, name) => page.locator(`plot-figure[data-name="${name}"]`);

/** With the keyboard alone. */
export async function logIn(page, name, path = "/") {
  await open(page, path);
  await page.locator("[name=username]:focus").waitFor();
  await page.keyboard.type(name);
  await page.keyboard.press("Tab");
  await page.keyboard.type(given.password);
  await follow(page, () => page.keyboard.press("Enter"));
}

/** What a plot has drawn: its `time`, and each line's values by its label. */
export function plotted(page, name) {
  const read = ({ plot }) => Object.fromEntries(plot.series.map(({ label }, index) => [index ? label : "time", [...plot.data[index]]]));
  return figure(page, name).evaluate(read);
}
