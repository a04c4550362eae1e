// Tags each message with its host's `rack` from the table `nodes`, and drops those of hosts in maintenance.
//
// It needs `"grants": {"tables": ["nodes"]}`. The agent asks for a series' plan again when its row changes.

import { DROP, KEEP, tables } from 'ccrt';

/** @import { Processor, Series } from 'ccrt' */

/** @implements {Processor} */
export default class {
  /** @param {Series} series */
  plan(series) {
    const node = tables.get('nodes', series.tags.hostname ?? '');
    if (node?.state === 'maintenance') return DROP;
    if (node?.rack) return { tags: { rack: node.rack } };
    return KEEP;
  }
}
