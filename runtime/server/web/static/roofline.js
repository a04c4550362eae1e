// @ts-check
// Draws the roofline plot: a job's flop rate against its intensity, below the limits of a node.

import { PLOT_HEIGHT, drawLine, element, formatShort, legendEntry, styledAxis, themeColour } from "./shared.js";

/**
 * The server's `RooflinePlot`. Each point has its intensity, its flop rate, the job's progress, and its number of samples.
 * @typedef {{scalar: number, simd: number, bandwidth: number, points: number[][]}} RooflinePlot
 */

/** The most powers of ten that an axis spans. */
const MAX_DECADES = 7;

/**
 * Returns the ends of a logarithmic axis: the powers of ten around the positive values.
 * @param {number[]} values
 * @returns {[number, number]}
 */
function enclosingDecades(values) {
  const exponents = values.filter((value) => value > 0).map(Math.log10);
  const top = Math.floor(Math.max(...exponents)) + 1;
  const bottom = Math.max(Math.floor(Math.min(...exponents)), top - MAX_DECADES);
  return [10 ** bottom, 10 ** top];
}

/**
 * Returns the options of an axis that has a tick at each power of ten.
 * @param {[number, number]} ends
 * @param {number} size The room for the labels, in CSS pixels.
 */
function logarithmicAxis([from, to], size) {
  const tickCount = Math.round(Math.log10(to / from)) + 1;
  return styledAxis({
    size,
    splits: () => Array.from({ length: tickCount }, (_, step) => from * 10 ** step),
    filter: (_, ticks) => ticks,
    values: (_, ticks) => ticks.map(formatShort),
  });
}

/**
 * Draws the points. A point's colour shows the job's progress, and its opacity the number of samples.
 * @param {uPlot} chart
 * @param {number[][]} points
 */
function drawPoints(chart, points) {
  const { ctx, bbox } = chart;
  const startColour = themeColour("line0")();
  const endColour = themeColour("line1")();
  ctx.save();
  for (const [intensity, rate, progress, samples] of points) {
    const x = chart.valToPos(intensity, "x", true);
    const y = chart.valToPos(rate, "y", true);
    if (x < bbox.left || y > bbox.top + bbox.height) continue;

    ctx.fillStyle = `color-mix(in oklab, ${startColour}, ${endColour} ${progress * 100}%)`;
    ctx.globalAlpha = Math.min(0.35 + Math.log10(samples) / 3, 1);
    ctx.beginPath();
    ctx.arc(x, y, 2.2 * devicePixelRatio, 0, 2 * Math.PI);
    ctx.fill();
  }
  ctx.restore();
}

/**
 * Draws a roof, which rises with the memory bandwidth until it reaches the peak rate. Both must be known.
 * @param {uPlot} chart
 * @param {[number, number]} intensityRange
 * @param {{peakRate: number, bandwidth: number, colourName: string, dashes: number[]}} roof
 */
function drawRoof(chart, [left, right], { peakRate, bandwidth, colourName, dashes }) {
  if (peakRate > 0 && bandwidth > 0) {
    drawLine(chart, [[left, left * bandwidth], [peakRate / bandwidth, peakRate], [right, peakRate]], colourName, dashes);
  }
}

/**
 * Draws the roofline plot in `figure`, in place of what that showed.
 * @param {import("./shared.js").PlotFigure} figure
 * @param {RooflinePlot} roofline
 */
export function showRoofline(figure, { scalar, simd, bandwidth, points }) {
  const legend = [
    legendEntry("dot line0", "start"),
    legendEntry("dot line1", "end"),
    legendEntry("dash solid", `SIMD ${formatShort(simd)}`),
    legendEntry("dash normal", `scalar ${formatShort(scalar)}`),
    element("span", "", `memory ${formatShort(bandwidth)} GB/s`),
  ];
  figure.setLabels("Roofline", [element("small", "", "GF/s of each node, by flops per byte")], legend);

  const intensityRange = enclosingDecades([0.1, 10, ...points.map(([intensity]) => intensity)]);
  const rateRange = enclosingDecades([1, simd, scalar, ...points.map(([, rate]) => rate)]);
  /** @type {uPlot.Options} */
  const options = {
    width: figure.canvas.clientWidth,
    height: PLOT_HEIGHT,
    padding: [8, 16, 0, 0],
    legend: { show: false },
    cursor: { show: false },
    // uPlot draws only the axes. The hooks draw the points and the roofs.
    series: [{}, { paths: () => null, points: { show: false } }],
    // `distr: 3` makes a scale logarithmic.
    scales: { x: { time: false, distr: 3, range: () => intensityRange }, y: { distr: 3, range: () => rateRange } },
    axes: [logarithmicAxis(intensityRange, 24), logarithmicAxis(rateRange, 46)],
    hooks: {
      draw: [
        (chart) => drawPoints(chart, points),
        (chart) => drawRoof(chart, intensityRange, { peakRate: scalar, bandwidth, colourName: "normal", dashes: [5, 4] }),
        (chart) => drawRoof(chart, intensityRange, { peakRate: simd, bandwidth, colourName: "text", dashes: [] }),
      ],
    },
  };

  const byIntensity = [...points].sort((a, b) => a[0] - b[0]);
  const intensities = byIntensity.map(([intensity]) => intensity);
  const rates = byIntensity.map(([, rate]) => rate);
  figure.plot?.destroy();
  figure.canvas.replaceChildren(element("output", ""));
  figure.plot = new uPlot(options, [intensities, rates], figure.canvas);
}
