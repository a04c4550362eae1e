// A collector that makes every call to the host, uses the SDK's globals, and leaves cycles behind.

import { host } from 'ccrt';

console.log('At build time there is no log.');
const GREETING = new TextEncoder().encode('grüß 😀');

function failureOf(call) {
  try {
    return `returned ${call()}`;
  } catch (error) {
    return error.kind ?? error.name;
  }
}

export default class {
  constructor() {
    console.warn('started', { count: 1n }, null);
  }

  collect(results) {
    const cycle = { ballast: new Uint8Array(1 << 16) };
    cycle.self = cycle;

    host.count('rounds');
    host.state.set('greeting', GREETING);
    const response = host.fetch('http://example.org/a', { method: 'POST', headers: { a: 1 }, body: 'é', timeoutMs: 100 });
    const fields = {
      node: `${host.hostname()} ${host.hwthreads()[1].coreId}`,
      state: `${host.state.keys()} ${new TextDecoder().decode(host.state.get('greeting'))} ${host.state.get('none')}`,
      file: `${host.readText('/data/text')} ${host.read('/data/text').byteLength} ${host.listFolder('/data')}`,
      space: host.statfs('/data').totalBytes,
      command: host.run('hello').text,
      http: `${response.status} ${response.text}`,
      latest: host.latest('other')[0].fields.value,
      invalid: new TextDecoder().decode(Uint8Array.of(0x61, 0xff, 0xe2, 0x82, 0x62)),
      half: '😀'.slice(0, 1),
      failures: [
        () => host.probe('example.org', 22),
        () => host.probe('example.org', 1e6),
        () => host.read(undefined),
        () => host.read('/data/none'),
        () => results.declare('a', { type: 'text' }),
      ].map(failureOf).join(),
      random: Math.random() !== Math.random(),
    };
    host.state.remove('greeting');
    results.push({ name: 'calls', fields, unsigned: ['space'], time: results.time });

    this.series ??= results.declare('largest', { type: 'uint' });
    results.sample(this.series, 2n ** 64n - 1n);
    results.release(results.declare('brief'));
  }
}
