// Text as the host takes it, and UTF-8. The engine has neither TextEncoder nor TextDecoder.

const BYTES_PER_CALL = 8192;

// In a string with one character for each byte: a run of valid sequences beyond ASCII, or else the
// bytes that the Encoding Standard replaces with one U+FFFD.
const TAIL = '[\\x80-\\xbf]';
const START_OF_THREE = `(?:\\xe0[\\xa0-\\xbf]|\\xed[\\x80-\\x9f]|[\\xe1-\\xec\\xee\\xef]${TAIL})`;
const START_OF_FOUR = `(?:\\xf0[\\x90-\\xbf]|\\xf4[\\x80-\\x8f]|[\\xf1-\\xf3]${TAIL})`;
const VALID = `[\\xc2-\\xdf]${TAIL}|${START_OF_THREE}${TAIL}|${START_OF_FOUR}${TAIL}{2}`;
const BEYOND_ASCII = new RegExp(`((?:${VALID}){1,256})|${START_OF_THREE}|${START_OF_FOUR}${TAIL}?|[\\x80-\\xff]`, 'g');

// Half a surrogate pair would trap on its way to the host.
export const toText = (value) => String(value).toWellFormed();

export function toUtf8(text) {
  const characters = unescape(encodeURIComponent(toText(text)));
  const bytes = new Uint8Array(characters.length);
  for (let at = 0; at < bytes.length; at += 1) bytes[at] = characters.charCodeAt(at);
  return bytes;
}

export function toBytes(data) {
  return ArrayBuffer.isView(data) ? new Uint8Array(data.buffer, data.byteOffset, data.byteLength) : new Uint8Array(data);
}

export function fromUtf8(bytes) {
  const pieces = [];
  for (let at = 0; at < bytes.length; at += BYTES_PER_CALL) {
    pieces.push(String.fromCharCode.apply(null, bytes.subarray(at, at + BYTES_PER_CALL)));
  }
  const text = pieces.join('').replace(BEYOND_ASCII, (_, valid) => (valid ? decodeURIComponent(escape(valid)) : '\ufffd'));
  return text.startsWith('\ufeff') ? text.slice(1) : text;
}
