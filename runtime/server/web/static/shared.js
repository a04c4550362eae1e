// @ts-check
// The elements, formats and drawing functions that the plots share.

/** The height of every plot, in CSS pixels. */
export const PLOT_HEIGHT = 190;

/**
 * Makes an element. Strings become text, never markup.
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {string} className
 * @param {...(Node | string)} children
 */
export function element(tag, className, ...children) {
  const created = document.createElement(tag);
  created.className = className;
  created.append(...children);
  return created;
}

/**
 * Returns a function that looks up a colour of the style sheet, so that each drawing follows the current theme.
 * @param {string} name The name of the CSS variable, without its dashes.
 */
export function themeColour(name) {
  return () => getComputedStyle(document.body).getPropertyValue(`--${name}`);
}

/**
 * Formats a value with up to six significant digits, and a gap as a dash.
 * @param {number | null | undefined} value
 */
export function formatValue(value) {
  return value == null ? "–" : value.toLocaleString("en", { maximumSignificantDigits: 6 });
}

/**
 * Formats a value for an axis or a legend, such as `12.35K`.
 * @param {number} value
 */
export function formatShort(value) {
  const notation = Math.abs(value) < 1e4 ? "standard" : "compact";
  return value.toLocaleString("en", { notation, maximumSignificantDigits: 4 });
}

/**
 * Formats a Unix time as `2026-01-31 14:05:00`, in the browser's zone.
 * @param {number} seconds
 */
export function formatLocalTime(seconds) {
  return new Date(seconds * 1000).toLocaleString("sv");
}

/**
 * Returns the options of an axis: the common style, and then `overrides`.
 * @param {uPlot.Axis} overrides
 * @returns {uPlot.Axis}
 */
export function styledAxis(overrides) {
  const line = { stroke: themeColour("grid"), width: 1 };
  return {
    stroke: themeColour("muted"),
    font: "11px system-ui",
    labelFont: "11px system-ui",
    grid: line,
    ticks: { ...line, size: 4 },
    ...overrides,
  };
}

/**
 * Draws a line through points, which are given in the units of the chart's axes.
 * @param {uPlot} chart
 * @param {[number, number][]} points
 * @param {string} colourName
 * @param {number[]} dashes The lengths of a dash and a gap, in CSS pixels. Without any, the line is solid.
 */
export function drawLine(chart, points, colourName, dashes = []) {
  const { ctx, bbox } = chart;
  ctx.save();
  ctx.beginPath();
  ctx.rect(bbox.left, bbox.top, bbox.width, bbox.height);
  ctx.clip();

  ctx.beginPath();
  for (const [x, y] of points) ctx.lineTo(chart.valToPos(x, "x", true), chart.valToPos(y, "y", true));
  ctx.strokeStyle = themeColour(colourName)();
  ctx.lineWidth = 1.25 * devicePixelRatio;
  ctx.setLineDash(dashes.map((length) => length * devicePixelRatio));
  ctx.stroke();
  ctx.restore();
}

/** A card with one plot, its caption and its legend. The plot is redrawn when the width or the theme changes. */
export class PlotFigure extends HTMLElement {
  /** @type {uPlot | undefined} */
  plot;
  /** The element in which uPlot draws. */
  canvas = element("div", "canvas");
  #resizeObserver = new ResizeObserver(() => this.plot?.setSize({ width: this.canvas.clientWidth, height: PLOT_HEIGHT }));
  #darkThemeQuery = matchMedia("(prefers-color-scheme: dark)");

  connectedCallback() {
    this.#resizeObserver.observe(this.canvas);
    this.#darkThemeQuery.onchange = () => this.plot?.redraw();
  }

  disconnectedCallback() {
    this.#resizeObserver.disconnect();
    this.#darkThemeQuery.onchange = null;
    this.plot?.destroy();
  }

  /**
   * Sets the heading and the caption above the plot, and the legend below it.
   * @param {string} name
   * @param {(Node | string)[]} caption
   * @param {(Node | string)[]} legend
   */
  setLabels(name, caption, legend) {
    this.role = "figure";
    this.dataset.name = name;
    this.ariaLabel = name;
    this.className = "card";
    if (!this.canvas.isConnected) this.append(element("div", "caption"), this.canvas, element("div", "key"));
    this.firstElementChild?.replaceChildren(element("h3", "", name), ...caption);
    this.lastElementChild?.replaceChildren(...legend);
  }
}

customElements.define("plot-figure", PlotFigure);

/**
 * Makes an entry of a legend.
 * @param {string} symbolClass The CSS classes of the symbol before the text.
 * @param {string} text
 */
export function legendEntry(symbolClass, text) {
  return element("span", "", element("i", symbolClass), text);
}
