// Implements the rule `rate` of ../../README.md with a plan and a handler.

/** @import { Handler, Processor, Series } from 'ccrt' */

/** @implements {Processor} */
export default class {
  /** @type {(series: Series) => Handler} */
  plan(series) {
    const rate = series.derive({ name: `${series.name}_rate`, type: 'float' });
    let previousValue = 0;
    /** @type {bigint | undefined} */
    let previousTime;
    return (sample, time, output) => {
      const value = Number(sample);
      if (previousTime !== undefined && time > previousTime) {
        output.push(rate, (value - previousValue) / (Number(time - previousTime) / 1e9));
      }
      previousValue = value;
      previousTime = time;
    };
  }
}
