// @ts-check
// The roofline plot: flop rate against intensity, below what a node can do.

import { HEIGHT, axis, colour, drawLine, element, short } from "./shared.js";

/**
 * Each point has its intensity, its flop rate, the job's progress, and its number of samples.
 * @typedef {{scalar: number, simd: number, bandwidth: number, points: number[][]}} Roofline
 */

/**
 * The powers of ten around some values.
 * @param {number[]} values
 * @returns {[number, number]}
 */
function decades(values) {
  const powers = values.filter((value) => value > 0).map(Math.log10);
  const top = Math.floor(Math.max(...powers)) + 1;
  return [10 ** Math.max(Math.floor(Math.min(...powers)), top - 7), 10 ** top];
}

/**
 * @param {uPlot} chart
 * @param {number[][]} points
 */
function drawPoints(chart, points) {
  const { ctx, bbox } = chart;
  const [early, late] = [colour("line0")(), colour("line1")()];
  ctx.save();
  for (const [intensity, rate, progress, samples] of points) {
    const [x, y] = [chart.valToPos(intensity, "x", true), chart.valToPos(rate, "y", true)];
    if (x < bbox.left || y > bbox.top + bbox.height) continue;
    ctx.fillStyle = `color-mix(in oklab, ${early}, ${late} ${progress * 100}%)`;
    ctx.globalAlpha = Math.min(0.35 + Math.log10(samples) / 3, 1);
    ctx.beginPath();
    ctx.arc(x, y, 2.2 * devicePixelRatio, 0, 2 * Math.PI);
    ctx.fill();
  }
  ctx.restore();
}

/**
 * @param {import("./shared.js").Figure} figure
 * @param {Roofline} roofline
 */
export function showRoofline(figure, { scalar, simd, bandwidth, points }) {
  /** @type {[string, string][]} */
  const keys = [["dot line0", "start"], ["dot line1", "end"], ["dash solid", `SIMD ${short(simd)}`], ["dash normal", `scalar ${short(scalar)}`]];
  const key = keys.map(([kind, text]) => element("span", "", element("i", kind), text));
  figure.describe("Roofline", [element("small", "", "GF/s of each node, by flops per byte")], [...key, element("span", "", `memory ${short(bandwidth)} GB/s`)]);
  const [left, right] = decades([0.1, 10, ...points.map((point) => point[0])]);
  const range = decades([1, simd, scalar, ...points.map((point) => point[1])]);
  /** @param {[number, number]} ends */
  const powers = ([from, to]) => Array.from({ length: Math.round(Math.log10(to / from)) + 1 }, (_, step) => from * 10 ** step);
  /** @param {[number, number]} ends @param {number} size */
  const logarithmic = (ends, size) => axis({ size, splits: () => powers(ends), filter: (_, ticks) => ticks, values: (_, ticks) => ticks.map(short) });
  /** @param {uPlot} chart @param {number} rate @param {string} stroke @param {number[]} dashes */
  const roof = (chart, rate, stroke, dashes) => {
    if (rate > 0 && bandwidth > 0) drawLine(chart, [[left, left * bandwidth], [rate / bandwidth, rate], [right, rate]], stroke, dashes);
  };
  /** @type {uPlot.Options} */
  const options = {
    width: figure.canvas.clientWidth,
    height: HEIGHT,
    padding: [8, 16, 0, 0],
    legend: { show: false },
    cursor: { show: false },
    series: [{}, { paths: () => null, points: { show: false } }],
    scales: { x: { time: false, distr: 3, range: () => [left, right] }, y: { distr: 3, range: () => range } },
    axes: [logarithmic([left, right], 24), logarithmic(range, 46)],
    hooks: { draw: [(chart) => drawPoints(chart, points), (chart) => roof(chart, scalar, "normal", [5, 4]), (chart) => roof(chart, simd, "text", [])] },
  };
  const sorted = [...points].sort((a, b) => a[0] - b[0]);
  figure.plot?.destroy();
  figure.canvas.replaceChildren(element("output", ""));
  figure.plot = new uPlot(options, [sorted.map((point) => point[0]), sorted.map((point) => point[1])], figure.canvas);
}
