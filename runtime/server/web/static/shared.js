// @ts-check
// What the plots have in common.

export const HEIGHT = 190;

/**
 * Makes an element. Strings become text, never markup.
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {string} className
 * @param {...(Node | string)} children
 */
export function element(tag, className, ...children) {
  const made = document.createElement(tag);
  made.className = className;
  made.append(...children);
  return made;
}

/**
 * A colour of the style sheet, which depends on the theme.
 * @param {string} name
 */
export function colour(name) {
  return () => getComputedStyle(document.body).getPropertyValue(`--${name}`);
}

/** @param {number | null | undefined} value */
export function number(value) {
  return value == null ? "–" : value.toLocaleString("en", { maximumSignificantDigits: 6 });
}

/** @param {number} value */
export function short(value) {
  return value.toLocaleString("en", { notation: Math.abs(value) < 1e4 ? "standard" : "compact", maximumSignificantDigits: 4 });
}

/**
 * As `2026-01-31 14:05:00`, in the browser's zone.
 * @param {number} seconds
 */
export function localTime(seconds) {
  return new Date(seconds * 1000).toLocaleString("sv");
}

/**
 * @param {uPlot.Axis} more
 * @returns {uPlot.Axis}
 */
export function axis(more) {
  const line = { stroke: colour("grid"), width: 1 };
  return { stroke: colour("muted"), font: "11px system-ui", labelFont: "11px system-ui", grid: line, ticks: { ...line, size: 4 }, ...more };
}

/**
 * Draws a line through points of the plot's own scales.
 * @param {uPlot} plot
 * @param {[number, number][]} points
 * @param {string} stroke
 * @param {number[]} dashes
 */
export function drawLine(plot, points, stroke, dashes = []) {
  const { ctx, bbox } = plot;
  ctx.save();
  ctx.beginPath();
  ctx.rect(bbox.left, bbox.top, bbox.width, bbox.height);
  ctx.clip();
  ctx.beginPath();
  for (const [x, y] of points) ctx.lineTo(plot.valToPos(x, "x", true), plot.valToPos(y, "y", true));
  ctx.strokeStyle = colour(stroke)();
  ctx.lineWidth = 1.25 * devicePixelRatio;
  ctx.setLineDash(dashes.map((length) => length * devicePixelRatio));
  ctx.stroke();
  ctx.restore();
}

/** A plot with its caption. It follows its width and the theme. */
export class Figure extends HTMLElement {
  /** @type {uPlot | undefined} */
  plot;
  canvas = element("div", "canvas");
  #sizes = new ResizeObserver(() => this.plot?.setSize({ width: this.canvas.clientWidth, height: HEIGHT }));
  #theme = matchMedia("(prefers-color-scheme: dark)");

  connectedCallback() {
    this.#sizes.observe(this.canvas);
    this.#theme.onchange = () => this.plot?.redraw();
  }

  disconnectedCallback() {
    this.#sizes.disconnect();
    this.#theme.onchange = null;
    this.plot?.destroy();
  }

  /**
   * @param {string} name
   * @param {(Node | string)[]} caption
   * @param {(Node | string)[]} footer
   */
  describe(name, caption, footer) {
    this.role = "figure";
    this.ariaLabel = this.dataset.name = name;
    this.className = "card";
    if (!this.canvas.isConnected) this.append(element("div", "caption"), this.canvas, element("div", "key"));
    this.firstElementChild?.replaceChildren(element("h3", "", name), ...caption);
    this.lastElementChild?.replaceChildren(...footer);
  }
}

customElements.define("plot-figure", Figure);
