import assert from "node:assert/strict";
import { click, follow, logIn, open, plotted, scenario, texts } from "./browser.mjs";

const PAGES = ["jobs/", "job/1", "users/", "projects/", "systems/", "systems/test", "node/test/n01"].map((path) => `/monitoring/${path}`);

await scenario(async (page) => {
  await logIn(page, "root");
  await click(page, "link", "Projects");
  assert.deepEqual((await texts(page, "tbody tr:has-text('p1') td")).slice(1, 6), ["1", "0.17", "0.5", "4", "1"]);
  await click(page, "link", "p2");
  assert.deepEqual(await texts(page, "tbody th > a"), ["102"]);

  await click(page, "link", "Clusters");
  await page.getByLabel("Colour by").selectOption("state");
  await click(page, "button", "Show");
  await click(page, "link", "1 allocated");
  assert.deepEqual(await texts(page, ".heatmap a.allocated"), ["n04"]);
  await open(page, "/monitoring/systems/test?metric=node_power");
  const cell = page.getByRole("link", { name: "n02", exact: true });
  assert.deepEqual([await cell.getAttribute("title"), await cell.getAttribute("class")], ["n02: unknown, 610 W", "heat3"]);
  await click(page, "link", "n02");
  assert.deepEqual([...new Set((await plotted(page, "node_power")).n02)].filter(Boolean), [610]);
  assert.deepEqual(await texts(page, "tbody th > a"), ["101"]);

  await click(page, "link", "Settings");
  const form = page.locator("form[action='/config/add']");
  await form.getByLabel("User name").fill("bot");
  await form.getByLabel("Role").selectOption("api");
  await click(page, "button", "Add user");
  await click(page, "button", "support for alice");
  assert.deepEqual(await texts(page, "tr:has-text('alice') [aria-pressed=true]"), ["user", "support"]);
  await page.getByLabel("Add a project for mia").fill("p2");
  await follow(page, () => page.keyboard.press("Enter"));
  await click(page, "button", "Take p1 from mia");
  assert.deepEqual(await texts(page, "tr:has-text('mia') .tag"), ["p2×"]);
  await click(page, "button", "Remove bob");
  assert.deepEqual(await texts(page, "tbody th"), ["alice", "bot", "mia", "root"]);
  await click(page, "button", "Token for bot");
  const headers = { "X-Auth-Token": await page.locator("#token").innerText() };
  assert.equal((await page.request.get("/api/jobs/", { headers })).status(), 200);

  await page.setViewportSize({ width: 360, height: 700 });
  const backgrounds = new Set();
  for (const [index, path] of [...PAGES, "/modules", "/config", "/login"].entries()) {
    await page.emulateMedia({ colorScheme: index % 2 ? "dark" : "light" });
    await open(page, path);
    assert.equal(await page.evaluate(() => document.documentElement.scrollWidth), 360, path);
    backgrounds.add(await page.evaluate(() => getComputedStyle(document.body).backgroundColor));
  }
  assert.equal(backgrounds.size, 2);
});
