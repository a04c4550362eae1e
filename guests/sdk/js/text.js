// Converts text for the host, and from and to UTF-8. The engine has neither TextEncoder nor TextDecoder.

// The most bytes that one call of String.fromCharCode gets as arguments.
const BYTES_PER_CALL = 8192;

// BEYOND_ASCII searches a string that has one character for each byte. It captures a run of valid
// sequences beyond ASCII, or else matches the bytes that the Encoding Standard replaces
// with one U+FFFD.
const TAIL = '[\\x80-\\xbf]';
const START_OF_THREE = `(?:\\xe0[\\xa0-\\xbf]|\\xed[\\x80-\\x9f]|[\\xe1-\\xec\\xee\\xef]${TAIL})`;
const START_OF_FOUR = `(?:\\xf0[\\x90-\\xbf]|\\xf4[\\x80-\\x8f]|[\\xf1-\\xf3]${TAIL})`;
const VALID = `[\\xc2-\\xdf]${TAIL}|${START_OF_THREE}${TAIL}|${START_OF_FOUR}${TAIL}{2}`;
const BEYOND_ASCII = new RegExp(`((?:${VALID}){1,256})|${START_OF_THREE}|${START_OF_FOUR}${TAIL}?|[\\x80-\\xff]`, 'g');

// Converts any value to a string without lone surrogates. Half a surrogate pair would trap on its way to the host.
export const toText = (value) => String(value).toWellFormed();

// Encodes text as UTF-8.
export function toUtf8(text) {
  // This pair of calls gives one character for each byte of UTF-8.
  const characters = unescape(encodeURIComponent(toText(text)));
  const bytes = new Uint8Array(characters.length);
  for (let index = 0; index < bytes.length; index += 1) bytes[index] = characters.charCodeAt(index);
  return bytes;
}

// Returns a Uint8Array for an ArrayBuffer, any view of one, or an array of bytes.
export function toBytes(data) {
  if (ArrayBuffer.isView(data)) return new Uint8Array(data.buffer, data.byteOffset, data.byteLength);
  return new Uint8Array(data);
}

// Decodes UTF-8. Invalid bytes become U+FFFD, and a byte order mark at the start is removed.
export function fromUtf8(bytes) {
  const pieces = [];
  for (let index = 0; index < bytes.length; index += BYTES_PER_CALL) {
    pieces.push(String.fromCharCode.apply(null, bytes.subarray(index, index + BYTES_PER_CALL)));
  }
  const characters = pieces.join('');
  const text = characters.replace(BEYOND_ASCII, (_, valid) => (valid ? decodeURIComponent(escape(valid)) : '\ufffd'));
  return text.startsWith('\ufeff') ? text.slice(1) : text;
}
