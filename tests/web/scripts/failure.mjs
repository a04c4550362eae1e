import assert from "node:assert/strict";
import { logIn, open, scenario, texts } from "./browser.mjs";

await scenario(async (page) => {
  await logIn(page, "root", "/monitoring/job/2");
  assert.match((await texts(page, ".plots .note.bad")).join(), /can't be loaded: the source of metrics: Connection refused/);
  await open(page, "/monitoring/job/1");
  assert.equal(await page.locator("plot-figure").count(), 9, "an archived job needs no source");
}, /status of 503/);
