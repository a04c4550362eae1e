// Replaces Math.random. The engine's own seed is part of the built file, so with that seed every node
// would draw the same numbers.

// Returns the 32-bit FNV-1a hash of the code points of `text`.
function fnv1a(text) {
  let hash = 0x811c9dc5;
  for (const character of text) hash = Math.imul(hash ^ character.codePointAt(0), 0x01000193);
  return hash;
}

// Bases Math.random on the generator mulberry32, seeded with the hash of the text `seed`.
export function seedRandom(seed) {
  let state = fnv1a(seed);
  Math.random = () => {
    state = (state + 0x6d2b79f5) | 0;
    let bits = Math.imul(state ^ (state >>> 15), state | 1);
    bits ^= bits + Math.imul(bits ^ (bits >>> 7), bits | 61);
    return ((bits ^ (bits >>> 14)) >>> 0) / 2 ** 32;
  };
}
