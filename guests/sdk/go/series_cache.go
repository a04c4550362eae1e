package ccrt

import (
	"encoding/binary"
	"hash/maphash"
	"slices"
	"unsafe"

	registry "ccrt/bindings/ccrt_guest_registry"
	wit "ccrt/bindings/ccrt_guest_types"
)

const (
	// maxDerives is the most ids that are asked for on behalf of one series. Further variants go to the
	// host whole.
	maxDerives = 16
	// maxEntryBytes is the size above which a series or a variant isn't kept.
	maxEntryBytes = 4096
	// These estimate the memory for a series, a variant, a label or an edit apart from its text, and an
	// id's place in the table.
	seriesBytes  = 224
	variantBytes = 128
	labelBytes   = 40
	slotBytes    = 16
	// recentCount is the number of names, and of changes, that are remembered for sharing.
	recentCount = 1024
	// The host drops a result with this meta key, so a series that has the key differs from its own copy.
	droppedKey = "ccrt.dropped"
)

// cachedSeries is a numeric input series, with the variants that have an id. What each row needs is in
// this struct or is shared with other series, because waiting for memory costs more than a rule.
type cachedSeries struct {
	seriesText
	key       string
	valueType Type
	// isOwnVariant says whether a result with this series' text stands for the series itself.
	isOwnVariant bool
	derivesLeft  uint8
	size         int32
	id           uint32
	// variants starts out in firstVariants.
	variants      []variant
	firstVariants [3]variant
}

// variant is the id of the series that a change makes of an input series.
type variant struct {
	change *seriesChange
	id     uint32
}

// seriesChange is one combination of name, edits of the labels, and field that a result has had.
type seriesChange struct {
	name, key           string
	tagEdits, metaEdits []labelEdit
	valueType           Type
}

// seriesCache keeps the text of numeric series, and the ids of the series that results have made of them.
type seriesCache struct {
	// byID is nil for a series that isn't kept.
	byID []*cachedSeries
	// mayGrow says whether size may exceed largestSize.
	mayGrow           bool
	size, largestSize int
	// recentNames and recentChanges let series share equal values. Each is indexed by a hash.
	recentNames   [recentCount]string
	recentChanges [recentCount]*seriesChange
	// prefetched makes the loads in prefetch count, so that the compiler keeps them.
	prefetched int
}

// cache is the guest's only seriesCache. The garbage collector's schedule depends on its size.
var cache seriesCache

// reserve adds bytes to the cache's size, and returns true, if there is room for them.
func (c *seriesCache) reserve(bytes int) bool {
	if !c.mayGrow && c.size+bytes > c.largestSize {
		return false
	}
	c.size += bytes
	c.largestSize = max(c.largestSize, c.size)
	return true
}

// load gets a series' text from the host, and keeps it if there is room.
func (c *seriesCache) load(id uint32) *cachedSeries {
	// The host describes every id that it sends.
	given := registry.Describe(id).Ok()
	series := &cachedSeries{
		seriesText:   seriesText{name: given.Name, tags: given.Tags, meta: given.Meta},
		key:          given.Fields[0].Key,
		valueType:    Type(given.Fields[0].ValueType + 1),
		isOwnVariant: findLabel(given.Meta, droppedKey) == "",
		id:           id,
	}
	textBytes := len(series.name) + len(series.key) + labelsLength(series.tags) + labelsLength(series.meta)
	size := seriesBytes + labelBytes*(len(series.tags)+len(series.meta)) + textBytes

	addedSlots := max(int(id)+1-len(c.byID), 0)
	if size <= maxEntryBytes && c.reserve(size+addedSlots*slotBytes) {
		series.size = int32(size)
		series.pack()
		series.name = c.intern(given.Name)
		series.key = c.intern(series.key)
		series.variants = series.firstVariants[:0]
		c.byID = append(c.byID, make([]*cachedSeries, addedSlots)...)
		c.byID[id] = series
		if series.isOwnVariant {
			series.derivesLeft = maxDerives
		}
	}
	return series
}

var hashSeed = maphash.MakeSeed()

// intern returns a string that equals text, and that other series probably have too.
func (c *seriesCache) intern(text string) string {
	if text == valueKey {
		return valueKey
	}
	recent := &c.recentNames[maphash.String(hashSeed, text)%recentCount]
	if *recent != text {
		*recent = text
	}
	return *recent
}

// prefetch loads the series with these ids, each of four bytes, into the CPU's cache. In this tight loop
// the cache misses overlap, whereas handling the rows would wait for each in turn.
func (c *seriesCache) prefetch(ids []byte) {
	sum := 0
	for ; len(ids) >= 4; ids = ids[4:] {
		if id := binary.LittleEndian.Uint32(ids); int(id) < len(c.byID) && c.byID[id] != nil {
			series := c.byID[id]
			sum += len(series.name) + len(series.key) + int(series.firstVariants[2].id)
		}
	}
	c.prefetched = sum
}

// forget forgets a series and its variants, if they were kept.
func (c *seriesCache) forget(id uint32) {
	if int(id) < len(c.byID) && c.byID[id] != nil {
		c.size -= int(c.byID[id].size)
		c.byID[id] = nil
	}
}

// idFor returns the id for a result with one numeric field, and derives it if the variant is new. It
// returns false if the variant can't have an id.
func (c *seriesCache) idFor(series *cachedSeries, result *View) (uint32, bool) {
	only := &result.fields[0]
	if len(result.tagEdits)+len(result.metaEdits) == 0 && only.value.Type == series.valueType &&
		isSameText(result.name, series.name) && isSameText(only.key, series.key) {
		return series.id, series.isOwnVariant
	}
	for _, known := range series.variants {
		if known.change.describes(result) {
			return known.id, true
		}
	}
	if series.derivesLeft == 0 {
		return 0, false
	}
	return c.derive(series, result)
}

// derive gets an id for a new variant, and keeps it.
func (c *seriesCache) derive(series *cachedSeries, result *View) (uint32, bool) {
	only := &result.fields[0]
	textBytes := len(result.name) + len(only.key) + editsLength(result.tagEdits) + editsLength(result.metaEdits)
	size := variantBytes + labelBytes*(len(result.tagEdits)+len(result.metaEdits)) + textBytes
	if size > maxEntryBytes || !c.reserve(size) {
		return 0, false
	}

	// A refusal counts too, so that a series doesn't ask in vain for each of its messages.
	series.derivesLeft--
	change := c.shareChange(result)
	id := registry.Derive(series.id, change.toEdits(series))
	if id.IsErr() {
		c.size -= size
		return 0, false
	}
	series.variants = append(series.variants, variant{change, id.Ok()})
	series.size += int32(size)
	return id.Ok(), true
}

// shareChange returns the change that describes a result. Other series probably have the same one.
func (c *seriesCache) shareChange(result *View) *seriesChange {
	hash := maphash.String(hashSeed, result.name)
	for _, edits := range [][]labelEdit{result.tagEdits, result.metaEdits} {
		for _, edit := range edits {
			hash = 31*hash + maphash.String(hashSeed, edit.value)
		}
	}
	recent := &c.recentChanges[hash%recentCount]
	if *recent == nil || !(*recent).describes(result) {
		only := &result.fields[0]
		*recent = &seriesChange{result.name, only.key, slices.Clone(result.tagEdits), slices.Clone(result.metaEdits), only.value.Type}
	}
	return *recent
}

// describes returns whether a result with one field has this change.
func (v *seriesChange) describes(result *View) bool {
	only := &result.fields[0]
	if v.valueType != only.value.Type || len(v.tagEdits) != len(result.tagEdits) || len(v.metaEdits) != len(result.metaEdits) {
		return false
	}
	return (len(v.tagEdits) == 0 || areSameEdits(v.tagEdits, result.tagEdits)) &&
		(len(v.metaEdits) == 0 || areSameEdits(v.metaEdits, result.metaEdits)) &&
		isSameText(v.name, result.name) && isSameText(v.key, only.key)
}

// toEdits returns the edits that make this change to the series.
func (v *seriesChange) toEdits(series *cachedSeries) (edits []wit.Edit) {
	if v.name != series.name {
		edits = append(edits, wit.MakeEditRename(v.name))
	}
	for _, edit := range v.tagEdits {
		edits = append(edits, edit.toWit(wit.MakeEditSetTag, wit.MakeEditRemoveTag))
	}
	for _, edit := range v.metaEdits {
		edits = append(edits, edit.toWit(wit.MakeEditSetMeta, wit.MakeEditRemoveMeta))
	}
	if v.key != series.key || v.valueType != series.valueType {
		edits = append(edits, wit.MakeEditSetField(wit.FieldType{Key: v.key, ValueType: uint8(v.valueType - 1)}))
	}
	return edits
}

// toWit converts the edit for the host. set and remove make the edits for tags or for meta.
func (e labelEdit) toWit(set func(wit.Label) wit.Edit, remove func(string) wit.Edit) wit.Edit {
	if e.removes {
		return remove(e.key)
	}
	return set(wit.Label{Key: e.key, Value: e.value})
}

// areSameEdits compares two lists of the same length.
func areSameEdits(first, second []labelEdit) bool {
	for index := range first {
		a := &first[index]
		b := &second[index]
		if !isSameText(a.value, b.value) || !isSameText(a.key, b.key) || a.removes != b.removes {
			return false
		}
	}
	return true
}

// editsLength returns the number of bytes in the keys and values.
func editsLength(edits []labelEdit) (length int) {
	for _, edit := range edits {
		length += len(edit.key) + len(edit.value)
	}
	return length
}

// isSameText returns whether two strings are equal. It compares their addresses first, which saves a
// call, and calls are slow in Go for WebAssembly.
func isSameText(first, second string) bool {
	return len(first) == len(second) && (unsafe.StringData(first) == unsafe.StringData(second) || first == second)
}
