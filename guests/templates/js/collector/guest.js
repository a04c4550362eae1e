// Reports the node's uptime. It needs the grant {"files": ["/proc/uptime"]}.

import { host } from 'ccrt';

/** @import { Collector, Results } from 'ccrt' */

/** @implements {Collector} */
export default class {
  /** @param {Results} results */
  collect(results) {
    const seconds = Number.parseFloat(host.readText('/proc/uptime'));
    results.metric('uptime', seconds, { tags: { type: 'node' }, meta: { unit: 's' } });
  }
}
