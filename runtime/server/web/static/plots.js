// @ts-check
// Fetches a page's plots, draws them, and keeps the live ones up to date.

import { showRoofline } from "./roofline.js";
import {
  PLOT_HEIGHT,
  PlotFigure,
  drawLine,
  element,
  formatLocalTime,
  formatShort,
  formatValue,
  legendEntry,
  styledAxis,
  themeColour,
} from "./shared.js";

/**
 * The server's structs of the same names, in src/plots and src/thresholds.rs, explain these fields.
 * @typedef {{peak: number, normal: number, caution: number, alert: number}} ScaledThresholds
 * @typedef {object} MetricPlot
 * @property {string} name
 * @property {string} unit
 * @property {string} about
 * @property {string | null} warning
 * @property {number} timestep
 * @property {ScaledThresholds | null} thresholds
 * @property {boolean} isSpread
 * @property {[string, (number | null)[]][]} lines
 * @property {[string, string][]} links
 * @typedef {object} PlotsReply
 * @property {number} start
 * @property {number} end
 * @property {number | null} refresh
 * @property {MetricPlot[]} plots
 * @property {[string, string][]} missing
 * @property {import("./roofline.js").RooflinePlot | null} roofline
 */

/** The thresholds that are drawn as dashed lines. */
const DRAWN_THRESHOLDS = /** @type {const} */ (["normal", "caution", "alert"]);

/** The number of line colours in the style sheet. */
const LINE_COLOURS = 8;

/** The most lines whose values are all shown at the cursor. With more lines, only the nearest one's is. */
const MAX_CURSOR_VALUES = 4;

/** The time from a failed fetch to the next. */
const RETRY_SECONDS = 15;

/** The time after which a refresh that was put off is tried again. */
const POSTPONE_SECONDS = 1;

/**
 * Returns uPlot's options for each line of a plot.
 * @param {MetricPlot} plot
 * @returns {uPlot.Series[]}
 */
function seriesOptions({ lines, isSpread }) {
  return lines.map(([label], index) => {
    const isEdgeOfSpread = isSpread && label !== "median";
    const colourIndex = isSpread ? 0 : index % LINE_COLOURS;
    return {
      label,
      stroke: themeColour(isEdgeOfSpread ? "edge" : `line${colourIndex}`),
      width: lines.length > MAX_CURSOR_VALUES || isEdgeOfSpread ? 1 : 1.5,
      points: { show: false, size: 4, filter: isolatedValueIndices },
    };
  });
}

/**
 * Returns the indices of the values between two gaps, which no line would show, and which are drawn as dots.
 * @param {uPlot} chart
 * @param {number} seriesIndex
 */
function isolatedValueIndices(chart, seriesIndex) {
  const values = [...chart.data[seriesIndex]];
  return [...values.keys()].filter((index) => values[index] != null && values[index - 1] == null && values[index + 1] == null);
}

/**
 * Writes the time and the values at the cursor to `output`, or empties that if the cursor has left.
 * @param {uPlot} chart
 * @param {Element} output
 */
function showCursorValues(chart, output) {
  const { idx: index, top = 0 } = chart.cursor;
  if (index == null) {
    output.replaceChildren();
    return;
  }

  // The first series of a chart is the time.
  let values = chart.series.slice(1).map(({ label }, line) => ({ label, value: chart.data[line + 1][index] }));
  if (values.length > MAX_CURSOR_VALUES) {
    const cursorValue = chart.posToVal(top, "y");
    values.sort((a, b) => Math.abs((a.value ?? Infinity) - cursorValue) - Math.abs((b.value ?? Infinity) - cursorValue));
    values = values.slice(0, 1);
  }

  const timeWithoutYear = formatLocalTime(chart.data[0][index]).slice(5);
  const parts = values.map(({ label, value }) => element("span", "", `${label} `, element("b", "", formatValue(value))));
  output.replaceChildren(element("span", "", timeWithoutYear), ...parts);
}

/**
 * Moves the cursor for a key. The arrows take a step, Shift makes that longer, and Home and End go to the ends.
 * @param {uPlot} chart
 * @param {KeyboardEvent} event
 */
function moveCursor(chart, event) {
  const times = chart.data[0];
  const lastIndex = times.length - 1;
  const currentIndex = chart.cursor.idx ?? -1;
  const step = event.shiftKey ? 20 : 1;

  const indexByKey = { ArrowLeft: currentIndex - step, ArrowRight: currentIndex + step, Home: 0, End: lastIndex };
  const index = /** @type {Record<string, number>} */ (indexByKey)[event.key] ?? currentIndex;
  const pixelsDown = { ArrowUp: -4, ArrowDown: 4 }[event.key] ?? 0;
  if (index === currentIndex && pixelsDown === 0) return;

  event.preventDefault();
  const left = chart.valToPos(times[Math.min(Math.max(index, 0), lastIndex)], "x");
  const top = Math.max((chart.cursor.top ?? 0) + pixelsDown * step, 0);
  chart.setCursor({ left, top });
}

/**
 * Returns the name and the value of each threshold that the plot has and draws.
 * @param {MetricPlot} plot
 */
function drawnThresholds(plot) {
  const all = DRAWN_THRESHOLDS.map((name) => ({ name, value: plot.thresholds?.[name] ?? 0 }));
  return all.filter(({ value }) => value !== 0);
}

/**
 * Returns the elements beside a plot's name: its unit, what its lines are, and its warning.
 * @param {MetricPlot} plot
 */
function captionOf(plot) {
  const lines = plot.isSpread ? `min, median and max of ${plot.about}` : plot.about;
  const caption = [element("small", "", [plot.unit, lines].filter(Boolean).join(" · "))];
  if (plot.warning) caption.push(element("span", "badge warn", plot.warning));
  return caption;
}

/**
 * Returns the elements below a plot: its lines if each has a colour of its own, its thresholds and its links.
 * @param {MetricPlot} plot
 */
function legendOf(plot) {
  const legend = [];
  if (!plot.isSpread && plot.lines.length > 1 && plot.lines.length <= LINE_COLOURS) {
    legend.push(...plot.lines.map(([label], index) => legendEntry(`dot line${index}`, label)));
  }
  for (const { name, value } of drawnThresholds(plot)) {
    legend.push(legendEntry(`dash ${name}`, `${name} ${formatShort(value)}`));
  }
  if (plot.links.length > 0) {
    const links = plot.links.map(([text, href]) => Object.assign(element("a", "", text), { href }));
    legend.push(element("span", "links", ...links));
  }
  return legend;
}

/**
 * Formats a tick of the time axis as `14:05:30`, `14:05` or `01-31`, by the distance between the ticks.
 * @param {number} seconds
 * @param {number} tickSeconds
 */
function formatTimeTick(seconds, tickSeconds) {
  const text = formatLocalTime(seconds);
  if (tickSeconds < 60) return text.slice(11);
  if (tickSeconds < 86400) return text.slice(11, 16);
  return text.slice(5, 10);
}

/**
 * Draws one metric's plot in `figure`, in place of what that showed.
 * @param {PlotFigure} figure
 * @param {MetricPlot} plot
 * @param {PlotsReply} reply
 */
function showMetricPlot(figure, plot, { start, end }) {
  figure.setLabels(plot.name, captionOf(plot), legendOf(plot));

  const length = Math.max(...plot.lines.map(([, values]) => values.length));
  const times = Array.from({ length }, (_, step) => start + step * plot.timestep);
  const values = plot.lines.map(([, line]) => times.map((_, step) => line[step] ?? null));
  const output = element("output", "");

  /** @type {uPlot.Options} */
  const options = {
    width: figure.canvas.clientWidth,
    height: PLOT_HEIGHT,
    padding: [8, 12, 0, 0],
    legend: { show: false },
    cursor: { y: false, points: plot.lines.length > MAX_CURSOR_VALUES ? { show: false } : {} },
    series: [{}, ...seriesOptions(plot)],
    // The band fills the area between the maximum and the minimum.
    bands: plot.isSpread ? [{ series: [1, 3], fill: themeColour("band") }] : [],
    scales: {
      x: {
        // Without a zoom the axis spans the whole time, so that data that ends early shows as such.
        range: (_, min, max) => {
          const showsAllData = min <= times[0] && max >= times[length - 1];
          return showsAllData ? [start, Math.max(end, start + 1)] : [min, max];
        },
      },
      y: {
        // The axis includes zero and the normal value, with some room above.
        range: (_, min, max) => {
          const top = Math.max(max ?? 0, plot.thresholds?.normal ?? 0) * 1.08;
          return [Math.min(min ?? 0, 0), top || 1];
        },
      },
    },
    axes: [
      styledAxis({ size: 24, space: 64, values: (_, ticks, __, ___, step) => ticks.map((tick) => formatTimeTick(tick, step)) }),
      styledAxis({ size: 46, values: (_, ticks) => ticks.map(formatShort) }),
    ],
    hooks: {
      draw: [
        (chart) => {
          for (const { name, value } of drawnThresholds(plot)) drawLine(chart, [[start, value], [end, value]], name, [5, 4]);
        },
      ],
      setCursor: [(chart) => showCursorValues(chart, output)],
    },
  };

  figure.plot?.destroy();
  figure.canvas.replaceChildren(output);
  const chart = new uPlot(options, [times, ...values], figure.canvas);
  figure.plot = chart;
  figure.canvas.tabIndex = 0;
  figure.canvas.onkeydown = (event) => moveCursor(chart, event);
  figure.canvas.onblur = () => chart.setCursor({ left: -10, top: -10 });
}

/**
 * Draws all plots of a reply in `container`, with notes on the metrics that have none.
 * @param {HTMLElement} container
 * @param {PlotsReply} reply
 */
function showReply(container, reply) {
  const names = reply.plots.map(({ name }) => name);
  if (reply.roofline) names.push("Roofline");

  // The figures are kept while their names stay the same, so that the focus and the page's position stay too.
  let figures = [...container.children].filter((child) => child instanceof PlotFigure);
  if (figures.map(({ dataset }) => dataset.name).join() !== names.join()) {
    figures = names.map(() => new PlotFigure());
    container.replaceChildren(...figures);
  }

  for (const [index, plot] of reply.plots.entries()) showMetricPlot(figures[index], plot, reply);
  if (reply.roofline) showRoofline(figures[reply.plots.length], reply.roofline);
  setNotes(container, missingMetricNotes(reply, names.length > 0));
}

/**
 * Returns the notes on the metrics that can't be loaded or have no samples.
 * @param {PlotsReply} reply
 * @param {boolean} hasPlots
 */
function missingMetricNotes(reply, hasPlots) {
  const notes = [];
  const withoutSamples = [];
  for (const [name, fault] of reply.missing) {
    if (fault) {
      notes.push(element("p", "note bad", `${name} can't be loaded: ${fault}`));
    } else {
      withoutSamples.push(name);
    }
  }

  if (!hasPlots && notes.length === 0) {
    const text = reply.refresh ? "There are no samples yet. They appear here as they come." : "There are no samples for this time.";
    notes.push(element("p", "empty", text));
  } else if (withoutSamples.length > 0) {
    notes.push(element("p", "muted", `No samples of ${withoutSamples.join(", ")}.`));
  }
  return notes;
}

/**
 * Replaces the notes below the plots.
 * @param {HTMLElement} container
 * @param {HTMLElement[]} notes
 */
function setNotes(container, notes) {
  for (const note of container.querySelectorAll(":scope > p")) note.remove();
  container.append(...notes);
}

/**
 * Fetches and draws the plots once, and sets the container's `data-state` to `ready` or `failed`.
 * @param {HTMLElement} container
 * @returns {Promise<number | null>} The seconds until the next fetch, or `null` if none is needed.
 */
async function fetchAndShow(container) {
  try {
    const response = await fetch(container.dataset.source ?? "");
    const reply = await response.json();
    if (!response.ok) throw new Error(reply.error);
    showReply(container, reply);
    container.dataset.state = "ready";
    return reply.refresh;
  } catch (error) {
    const reason = error instanceof Error ? error.message : error;
    setNotes(container, [element("p", "note bad", `The plots can't be loaded: ${reason}`)]);
    container.dataset.state = "failed";
    return RETRY_SECONDS;
  }
}

/**
 * Shows the plots at the container's `data-source`, and refreshes them for as long as they are live.
 * @param {HTMLElement} container
 */
export async function showPlots(container) {
  // A refresh waits while someone reads values off a plot, and a hidden tab costs nothing.
  const isRefresh = Boolean(container.dataset.state);
  const mustWait = isRefresh && (document.hidden || container.querySelector("output:not(:empty)"));
  const pauseSeconds = mustWait ? POSTPONE_SECONDS : await fetchAndShow(container);
  if (pauseSeconds) setTimeout(showPlots, pauseSeconds * 1000, container);
}
