import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { gunzipSync } from "node:zlib";
import { click, given, logIn, plotted, scenario, texts } from "./browser.mjs";

const data = JSON.parse(gunzipSync(readFileSync(given.file)));

function assertClose(found, expected, what) {
  assert.ok(expected.length > 1400, what);
  expected.forEach((value, step) => assert.ok(value == null ? found[step] == null : Math.abs(found[step] - value) <= 0.0051, `${what} at ${step}: ${found[step]} for ${value}`));
}

await scenario(async (page) => {
  await logIn(page, "root");
  await page.getByText("More filters").click();
  await page.getByLabel("From day").fill("2020-12-29");
  await page.getByLabel("Cluster").selectOption("emmy");
  await click(page, "button", "Filter");
  assert.deepEqual(await texts(page, "tbody th > a"), ["1404397"]);
  await click(page, "link", "1404397");

  for (const [name, { node }] of Object.entries(data)) {
    const steps = node.series[0].data.map((_, step) => node.series.map((one) => one.data[step]).filter((value) => value != null).sort((a, b) => a - b));
    const lines = await plotted(page, name);
    const median = (values) => (values.length ? (values[(values.length - 1) >> 1] + values[values.length >> 1]) / 2 : null);
    assertClose(lines.min, steps.map((values) => values[0]), `min of ${name}`);
    assertClose(lines.median, steps.map(median), `median of ${name}`);
    assertClose(lines.max, steps.map((values) => values.at(-1)), `max of ${name}`);
  }

  const { hostname, data: values } = data.mem_bw.node.series[5];
  await page.locator("select[name=host]").selectOption(hostname);
  await click(page, "button", "Show");
  assertClose((await plotted(page, "mem_bw"))[hostname], values, hostname);

  await page.getByLabel("Type").fill("review");
  await page.getByLabel("Name").fill("memory bound");
  await click(page, "button", "Add tag");
  await click(page, "link", "← Jobs");
  assert.deepEqual(await texts(page, "tbody .tag"), ["review: memory bound"]);
});
