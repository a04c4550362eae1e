import assert from "node:assert/strict";
import { click, figure, follow, given, logIn, open, plotted, scenario, texts } from "./browser.mjs";

const minutes = (base) => Array.from({ length: 10 }, (_, minute) => base + minute);
const firstValues = (lines) => Object.entries(lines).slice(1).map(([label, values]) => `${label}=${values[0]}`);

await scenario(async (page) => {
  const ids = () => texts(page, "tbody th > a");
  await logIn(page, "root", "/monitoring/jobs/?cluster=test");
  await click(page, "link", "Nodes");
  assert.deepEqual(await ids(), ["101", "102"]);
  await follow(page, () => page.locator("th[aria-sort=descending] a").click());
  assert.deepEqual(await ids(), ["102", "101"]);
  await page.getByLabel("State").selectOption("completed");
  await click(page, "button", "Filter");
  assert.deepEqual((await texts(page, "tbody td")).slice(-4), ["3", "24.5", "159", "188"]);
  const list = page.url();
  assert.deepEqual([...new URL(list).searchParams.keys()].sort(), ["cluster", "order", "sort", "state"]);

  await click(page, "link", "101");
  const load = await plotted(page, "cpu_load");
  assert.deepEqual([load.min, load.median, load.max].map((values) => values.slice(0, 10)), [0, 10, 50].map(minutes));
  assert.deepEqual(load.time.slice(0, 2), [given.start, given.start + 60]);
  assert.match(await figure(page, "cpu_load").innerText(), /normal 8\s+caution 4\s+alert 2/);
  // For n01, flops_any is 28 and mem_bw 30.
  const [intensities, rates] = Object.values(await plotted(page, "Roofline"));
  assert.ok(Math.abs(intensities[0] / (28 / 30) - 1) < 0.05 && Math.abs(rates[0] / 28 - 1) < 0.05, `${intensities} ${rates}`);

  await figure(page, "cpu_load").locator(".canvas").focus();
  for (const key of ["Home", "ArrowRight", "ArrowRight"]) await page.keyboard.press(key);
  assert.deepEqual(await figure(page, "cpu_load").locator("output b").allInnerTexts(), ["52", "12", "2"]);

  await click(page, "link", "highest: n03");
  assert.deepEqual((await plotted(page, "cpu_load")).n03.slice(0, 10), minutes(50));
  await page.getByLabel("Detail").selectOption("Cores");
  await click(page, "button", "Show");
  assert.deepEqual(firstValues(await plotted(page, "flops_any")), ["core 0=104", "core 1=106", "core 2=108", "core 3=110"]);
  await page.getByLabel("Detail").selectOption("Accelerators");
  await click(page, "button", "Show");
  assert.deepEqual(firstValues(await plotted(page, "acc_utilization")), ["accelerator 0000:01:00.0=80", "accelerator 0000:02:00.0=90"]);

  await page.getByLabel("Type").fill("review");
  await page.getByLabel("Name").fill("uneven");
  await click(page, "button", "Add tag");
  assert.deepEqual(await texts(page, ".tag a"), ["review: uneven"]);
  await click(page, "link", "← Jobs");
  assert.equal(page.url(), list);
  await open(page, "/monitoring/jobs/");
  await click(page, "link", "review: uneven");
  assert.deepEqual(await ids(), ["101"]);
  await click(page, "link", "101");
  await click(page, "button", "Remove the tag uneven");
  assert.deepEqual(await texts(page, ".tag a"), []);

  await click(page, "button", "Log out");
  await logIn(page, "bob");
  assert.deepEqual([await ids(), await texts(page, "header nav a")], [["102"], ["Jobs", "Users", "Projects", "Settings"]]);
  await click(page, "link", "102");
  assert.match(await figure(page, "cpu_load").innerText(), /no data from 1 node/);
});
