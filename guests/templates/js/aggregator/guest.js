// Sums each interval's `power` as `power_total`.

/** @import { Aggregator, Numeric, Results, Series } from 'ccrt' */

/** @implements {Aggregator} */
export default class {
  /** @type {number | undefined} */
  total;

  /** @param {Series} series */
  select(series) {
    if (series.name !== 'power') return undefined;
    return (/** @type {Numeric} */ value) => {
      this.total = (this.total ?? 0) + Number(value);
    };
  }

  /** @param {Results} results */
  finish(results) {
    if (this.total !== undefined) results.metric('power_total', this.total, { tags: { type: 'node' } });
    this.total = undefined;
  }
}
