package ccrt

import "unsafe"

const (
	// maxConcatBytes is the length above which a result of [Concat] isn't remembered.
	maxConcatBytes = 128
	concatSlots    = 256
)

// recentConcats is indexed by a hash of the parts' addresses.
var recentConcats [concatSlots]struct{ first, second, both string }

// Concat returns first + second. It remembers recent results, so it is several times faster than the
// operator for a [View]'s name and a constant.
func Concat(first, second string) string {
	// The addresses only choose a slot, which saves hashing the text.
	addresses := uint64(uintptr(unsafe.Pointer(unsafe.StringData(first))) + 31*uintptr(unsafe.Pointer(unsafe.StringData(second))))
	recent := &recentConcats[addresses*0x9E3779B97F4A7C15>>32%concatSlots]
	if isSameText(recent.first, first) && isSameText(recent.second, second) {
		return recent.both
	}

	both := first + second
	if len(both) <= maxConcatBytes {
		recent.first = first
		recent.second = second
		recent.both = both
	}
	return both
}
