// @ts-check
// The script that every page runs. Pages work without it, apart from their plots.

import { showPlots } from "./plots.js";
import { formatLocalTime } from "./shared.js";

// Shows times in the browser's zone, to the minute. The server's text in UTC becomes the tooltip.
for (const time of document.querySelectorAll("time")) {
  time.title = time.textContent ?? "";
  time.textContent = formatLocalTime(Date.parse(time.dateTime) / 1000).slice(0, 16);
}

// Asks before a button with `data-confirm` submits its form.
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

for (const container of document.querySelectorAll("div.plots")) {
  if (container instanceof HTMLElement) showPlots(container);
}
