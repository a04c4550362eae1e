// @ts-check
// Fetches plots, draws them, and keeps those up to date that go on.

import { showRoofline } from "./roofline.js";
import { Figure, HEIGHT, axis, colour, drawLine, element, localTime, number, short } from "./shared.js";

/**
 * @typedef {{peak: number, normal: number, caution: number, alert: number}} Thresholds
 * @typedef {object} Plot
 * @property {string} name
 * @property {string} unit
 * @property {string} about
 * @property {string | null} warning
 * @property {number} timestep
 * @property {Thresholds | null} thresholds
 * @property {boolean} isSpread
 * @property {[string, (number | null)[]][]} lines
 * @property {[string, string][]} links
 * @typedef {object} Reply
 * @property {number} start
 * @property {number} end
 * @property {number | null} refresh
 * @property {Plot[]} plots
 * @property {[string, string][]} missing
 * @property {import("./roofline.js").Roofline | null} roofline
 */

const THRESHOLDS = /** @type {const} */ (["normal", "caution", "alert"]);
const COLOURS = 8;

/** With more lines, only the one that is nearest to the cursor is read out. */
const READ_OUT = 4;

/** In seconds. */
const RETRY = 15;

/**
 * @param {Plot} plot
 * @returns {uPlot.Series[]}
 */
function seriesOf({ lines, isSpread }) {
  return lines.map(([label], index) => ({
    label,
    stroke: colour(isSpread && label !== "median" ? "edge" : `line${isSpread ? 0 : index % COLOURS}`),
    width: lines.length > READ_OUT || (isSpread && label !== "median") ? 1 : 1.5,
    // A value between two gaps would be invisible.
    points: {
      show: false,
      size: 4,
      filter: (chart, own) => {
        const values = [...chart.data[own]];
        return values.flatMap((value, at) => (value != null && values[at - 1] == null && values[at + 1] == null ? [at] : []));
      },
    },
  }));
}

/**
 * @param {uPlot} chart
 * @param {Element} output
 */
function readOut(chart, output) {
  const { idx: index, top = 0 } = chart.cursor;
  if (index == null) return output.replaceChildren();
  const pointed = chart.posToVal(top, "y");
  let values = chart.series.slice(1).map(({ label }, line) => ({ label, value: chart.data[line + 1][index] }));
  if (values.length > READ_OUT) {
    values = values.sort((a, b) => Math.abs((a.value ?? Infinity) - pointed) - Math.abs((b.value ?? Infinity) - pointed)).slice(0, 1);
  }
  const parts = values.map(({ label, value }) => element("span", "", `${label} `, element("b", "", number(value))));
  output.replaceChildren(element("span", "", localTime(chart.data[0][index]).slice(5)), ...parts);
}

/**
 * The arrows move the cursor, Shift makes their steps longer, and Home and End go to the ends.
 * @param {uPlot} chart
 * @param {KeyboardEvent} event
 */
function moveCursor(chart, event) {
  const [last, now, step] = [chart.data[0].length - 1, chart.cursor.idx ?? -1, event.shiftKey ? 20 : 1];
  const index = { ArrowLeft: now - step, ArrowRight: now + step, Home: 0, End: last }[event.key] ?? now;
  const rise = { ArrowUp: -4, ArrowDown: 4 }[event.key] ?? 0;
  if (index === now && rise === 0) return;
  event.preventDefault();
  const top = Math.max((chart.cursor.top ?? 0) + rise * step, 0);
  chart.setCursor({ left: chart.valToPos(chart.data[0][Math.min(Math.max(index, 0), last)], "x"), top });
}

/**
 * @param {Figure} figure
 * @param {Plot} plot
 * @param {Reply} reply
 */
function showPlot(figure, plot, { start, end }) {
  const limits = THRESHOLDS.flatMap((name) => (plot.thresholds?.[name] ? [{ name, value: plot.thresholds[name] }] : []));
  const links = plot.links.map(([text, href]) => Object.assign(element("a", "", text), { href }));
  const about = [plot.unit, plot.isSpread ? `min, median and max of ${plot.about}` : plot.about].filter(Boolean).join(" · ");
  const output = element("output", "");
  const caption = [element("small", "", about), ...(plot.warning ? [element("span", "badge warn", plot.warning)] : [])];
  const key = limits.map(({ name, value }) => element("span", "", element("i", `dash ${name}`), `${name} ${short(value)}`));
  const isKeyed = !plot.isSpread && plot.lines.length > 1 && plot.lines.length <= COLOURS;
  const lines = isKeyed ? plot.lines.map(([label], index) => element("span", "", element("i", `dot line${index}`), label)) : [];
  figure.describe(plot.name, caption, [...lines, ...key, ...(links.length > 0 ? [element("span", "links", ...links)] : [])]);

  const length = Math.max(...plot.lines.map(([, values]) => values.length));
  const times = Array.from({ length }, (_, step) => start + step * plot.timestep);
  const values = plot.lines.map(([, line]) => times.map((_, step) => line[step] ?? null));
  /** @type {uPlot.Options} */
  const options = {
    width: figure.canvas.clientWidth,
    height: HEIGHT,
    padding: [8, 12, 0, 0],
    legend: { show: false },
    cursor: { y: false, points: plot.lines.length > READ_OUT ? { show: false } : {} },
    series: [{}, ...seriesOf(plot)],
    bands: plot.isSpread ? [{ series: [1, 3], fill: colour("band") }] : [],
    scales: {
      // Without a zoom it spans the whole time, so that an early end shows.
      x: { range: (_, min, max) => (min <= times[0] && max >= times[length - 1] ? [start, Math.max(end, start + 1)] : [min, max]) },
      y: { range: (_, min, max) => [Math.min(min ?? 0, 0), Math.max(max ?? 0, plot.thresholds?.normal ?? 0) * 1.08 || 1] },
    },
    axes: [
      axis({ size: 24, space: 64, values: (_, ticks, __, ___, step) => ticks.map((tick) => localTime(tick).slice(...(step < 60 ? [11] : step < 86400 ? [11, 16] : [5, 10]))) }),
      axis({ size: 46, values: (_, ticks) => ticks.map(short) }),
    ],
    hooks: {
      draw: [(chart) => limits.forEach(({ name, value }) => drawLine(chart, [[start, value], [end, value]], name, [5, 4]))],
      setCursor: [(chart) => readOut(chart, output)],
    },
  };
  figure.plot?.destroy();
  figure.canvas.replaceChildren(output);
  const chart = (figure.plot = new uPlot(options, [times, ...values], figure.canvas));
  figure.canvas.tabIndex = 0;
  figure.canvas.onkeydown = (event) => moveCursor(chart, event);
  figure.canvas.onblur = () => chart.setCursor({ left: -10, top: -10 });
}

/**
 * @param {HTMLElement} place
 * @param {Reply} reply
 */
function show(place, reply) {
  const names = [...reply.plots.map(({ name }) => name), ...(reply.roofline ? ["Roofline"] : [])];
  let figures = [...place.children].filter((child) => child instanceof Figure);
  // Figures that stay keep the focus and the page's position.
  if (figures.map(({ dataset }) => dataset.name).join() !== names.join()) {
    figures = names.map(() => new Figure());
    place.replaceChildren(...figures);
  }
  reply.plots.forEach((plot, index) => showPlot(figures[index], plot, reply));
  if (reply.roofline) showRoofline(figures[reply.plots.length], reply.roofline);

  const silent = reply.missing.filter(([, fault]) => !fault).map(([name]) => name);
  const notes = reply.missing.filter(([, fault]) => fault).map(([name, fault]) => element("p", "note bad", `${name} can't be loaded: ${fault}`));
  if (names.length === 0 && notes.length === 0) {
    notes.push(element("p", "empty", reply.refresh ? "There are no samples yet. They appear here as they come." : "There are no samples for this time."));
  } else if (silent.length > 0) {
    notes.push(element("p", "muted", `No samples of ${silent.join(", ")}.`));
  }
  setNotes(place, notes);
}

/**
 * @param {HTMLElement} place
 * @param {HTMLElement[]} notes
 */
function setNotes(place, notes) {
  place.querySelectorAll(":scope > p").forEach((note) => note.remove());
  place.append(...notes);
}

/** @param {HTMLElement} place */
export async function showPlots(place) {
  /** @type {number | null} */
  let pause = 1;
  // Someone who reads values off a plot isn't interrupted, and a hidden tab costs nothing.
  const isBusy = place.dataset.state && (document.hidden || place.querySelector("output:not(:empty)"));
  if (!isBusy) {
    try {
      const response = await fetch(place.dataset.source ?? "");
      const reply = await response.json();
      if (!response.ok) throw new Error(reply.error);
      show(place, reply);
      [place.dataset.state, pause] = ["ready", reply.refresh];
    } catch (error) {
      setNotes(place, [element("p", "note bad", `The plots can't be loaded: ${error instanceof Error ? error.message : error}`)]);
      [place.dataset.state, pause] = ["failed", RETRY];
    }
  }
  if (pause) setTimeout(showPlots, pause * 1000, place);
}
