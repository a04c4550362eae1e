// @ts-check
// What every page runs. Pages work without it, apart from their plots.

import { showPlots } from "./plots.js";
import { localTime } from "./shared.js";

for (const time of document.querySelectorAll("time")) {
  time.title = time.textContent ?? "";
  time.textContent = localTime(Date.parse(time.dateTime) / 1000).slice(0, 16);
}

document.addEventListener("submit", (event) => {
  const question = event.submitter?.dataset.confirm;
  if (question && !confirm(question)) event.preventDefault();
});

// Keeps empty filters out of the links that people share.
for (const form of document.forms) {
  form.addEventListener("formdata", ({ formData }) => {
    for (const [key, value] of [...formData]) {
      if (form.method === "get" && value === "") formData.delete(key);
    }
  });
}

for (const place of document.querySelectorAll("div.plots")) {
  if (place instanceof HTMLElement) showPlots(place);
}
