package ccrt

import (
	"iter"
	"slices"
	"strings"

	wit "ccrt/bindings/ccrt_guest_types"
)

// valueKey is the key of a metric's field.
const valueKey = "value"

// View is a message that [Processor.View] reads and changes in place. It is many times cheaper than a
// [Message], because nothing is copied. A View is valid only until that function returns, but the strings
// and values that it gives may be kept.
//
// A result is cheap if it has one field that isn't text, and if the results for its series have no more
// than 16 different names and sets of labels.
type View struct {
	// text has the labels of the input, to which tagEdits and metaEdits apply.
	text                *seriesText
	name                string
	tagEdits, metaEdits []labelEdit
	fields              []field
	time                int64
	isDropped           bool
	// list is the list that this view is in, and that its copies are added to.
	list *viewList
}

// seriesText is the name and the labels of an input series. The labels are sorted by key.
type seriesText struct {
	name       string
	tags, meta []wit.Label
	// packed holds all of those strings, or is empty before pack.
	packed string
	// hash is the hash of packed.
	hash uint64
}

// pack moves the strings into one allocation, which is less work for the garbage collector. Control
// characters, which no label has, separate them there.
func (t *seriesText) pack() {
	var builder strings.Builder
	builder.Grow(len(t.name) + 1 + labelsLength(t.tags) + labelsLength(t.meta) + 2*(len(t.tags)+len(t.meta)))
	moveText(&builder, &t.name)
	packLabels(&builder, t.tags)
	builder.WriteByte('\n')
	packLabels(&builder, t.meta)
	t.packed = builder.String()

	// This is FNV-1a.
	hash := uint64(0xcbf29ce484222325)
	for index := range len(t.packed) {
		hash = (hash ^ uint64(t.packed[index])) * 0x100000001b3
	}
	t.hash = hash
}

func packLabels(builder *strings.Builder, labels []wit.Label) {
	for index := range labels {
		builder.WriteByte('\t')
		moveText(builder, &labels[index].Key)
		builder.WriteByte('\t')
		moveText(builder, &labels[index].Value)
	}
}

// moveText appends *text to builder, and replaces it by that copy.
func moveText(builder *strings.Builder, text *string) {
	start := builder.Len()
	builder.WriteString(*text)
	*text = builder.String()[start:]
}

// labelsLength returns the number of bytes in the keys and values.
func labelsLength(labels []wit.Label) (length int) {
	for _, label := range labels {
		length += len(label.Key) + len(label.Value)
	}
	return length
}

// labelEdit sets or removes one tag or meta entry. A list of edits has at most one for each key.
type labelEdit struct {
	key, value string
	removes    bool
}

type field struct {
	key   string
	value Value
}

// Name returns the message's name.
func (v *View) Name() string { return v.name }

// SetName renames the message. [Concat] is the cheap way to add to a name.
func (v *View) SetName(name string) { v.name = name }

// SeriesKey returns a text that stands for the name and the labels with which the message came, as a key
// for the guest's own maps.
func (v *View) SeriesKey() string {
	if v.text.packed == "" {
		v.text.pack()
	}
	return v.text.packed
}

// SeriesHash returns a hash of [View.SeriesKey], which is faster as a key for a map. Among a million series,
// the chance that any two have the same hash is about 1 in 36 million. A sender can craft two that do.
func (v *View) SeriesHash() uint64 {
	if v.text.packed == "" {
		v.text.pack()
	}
	return v.text.hash
}

// Time returns the message's time in nanoseconds since 1970.
func (v *View) Time() int64 { return v.time }

// SetTime changes the message's time.
func (v *View) SetTime(time int64) { v.time = time }

// Tag returns the value of a tag, or "" if there is none.
func (v *View) Tag(key string) string { return editedLabel(v.text.tags, v.tagEdits, key) }

// Meta returns the value of a meta entry, or "" if there is none.
func (v *View) Meta(key string) string { return editedLabel(v.text.meta, v.metaEdits, key) }

// SetTag adds or replaces a tag. An empty value removes it.
func (v *View) SetTag(key, value string) { v.tagEdits = withEdit(v.text.tags, v.tagEdits, key, value) }

// SetMeta adds or replaces a meta entry. An empty value removes it.
func (v *View) SetMeta(key, value string) {
	v.metaEdits = withEdit(v.text.meta, v.metaEdits, key, value)
}

// AllTags yields the key and the value of each tag: first those that weren't set here, sorted by key.
// Don't set a tag during the loop.
func (v *View) AllTags() iter.Seq2[string, string] { return editedLabels(v.text.tags, v.tagEdits) }

// AllMeta does for the meta entries what [View.AllTags] does for the tags.
func (v *View) AllMeta() iter.Seq2[string, string] { return editedLabels(v.text.meta, v.metaEdits) }

// Value returns the field "value", or the zero Value if there is none.
func (v *View) Value() Value { return v.Field(valueKey) }

// SetValue adds or replaces the field "value".
func (v *View) SetValue(value Value) { v.SetField(valueKey, value) }

// Field returns the value of a field, or the zero Value if there is none.
func (v *View) Field(key string) Value {
	for index := range v.fields {
		if isSameText(v.fields[index].key, key) {
			return v.fields[index].value
		}
	}
	return Value{}
}

// SetField adds or replaces a field. The zero Value removes it.
func (v *View) SetField(key string, value Value) {
	for index := range v.fields {
		if !isSameText(v.fields[index].key, key) {
			continue
		}
		if value.Type == 0 {
			v.fields = slices.Delete(v.fields, index, index+1)
		} else {
			v.fields[index].value = value
		}
		return
	}
	if value.Type != 0 {
		v.fields = append(v.fields, field{key, value})
	}
}

// addField appends a field. It assigns member by member, since copying whole structs is slow in Go for WebAssembly.
func (v *View) addField(key string, value *Value) {
	count := len(v.fields)
	if count == cap(v.fields) {
		v.fields = slices.Grow(v.fields, 1)
	}
	v.fields = v.fields[:count+1]
	added := &v.fields[count]
	added.key = key
	added.value.Type = value.Type
	added.value.bits = value.bits
	added.value.text = value.text
}

// AllFields yields the key and the value of each field. Don't add or remove a field during the loop.
func (v *View) AllFields() iter.Seq2[string, Value] {
	return func(yield func(string, Value) bool) {
		for _, each := range v.fields {
			if !yield(each.key, each.value) {
				return
			}
		}
	}
}

// Drop drops this message, but not its copies.
func (v *View) Drop() { v.isDropped = true }

// Copy adds a further result that is like this message is now, and returns it for changes. The results
// go on in the order in which they were made.
func (v *View) Copy() *View {
	added := v.list.add(v.text, v.time)
	added.name = v.name
	for _, edit := range v.tagEdits {
		added.tagEdits = append(added.tagEdits, edit)
	}
	for _, edit := range v.metaEdits {
		added.metaEdits = append(added.metaEdits, edit)
	}
	for index := range v.fields {
		added.addField(v.fields[index].key, &v.fields[index].value)
	}
	return added
}

// toWit converts the message for the host.
func (v *View) toWit() wit.Message {
	message := wit.Message{Name: v.name, Time: v.time}
	message.Tags = make([]wit.Label, 0, len(v.text.tags)+len(v.tagEdits))
	for key, value := range v.AllTags() {
		message.Tags = append(message.Tags, wit.Label{Key: key, Value: value})
	}
	for key, value := range v.AllMeta() {
		message.Meta = append(message.Meta, wit.Label{Key: key, Value: value})
	}
	for _, each := range v.fields {
		message.Fields = append(message.Fields, toField(v.name, each.key, each.value))
	}
	return message
}

// viewList holds the view of the current input and its copies. Their memory serves for one input after another.
type viewList struct {
	views []*View
	// count is the number of views that are in use.
	count int
}

// add appends a view of an unchanged series, without fields.
func (l *viewList) add(text *seriesText, time int64) *View {
	if l.count == len(l.views) {
		l.views = append(l.views, &View{list: l})
	}
	view := l.views[l.count]
	l.count++
	view.text = text
	view.name = text.name
	view.tagEdits = view.tagEdits[:0]
	view.metaEdits = view.metaEdits[:0]
	view.fields = view.fields[:0]
	view.time = time
	view.isDropped = false
	return view
}

// findLabel returns the value under key, or "" if there is none.
func findLabel(labels []wit.Label, key string) string {
	for index := range labels {
		if labels[index].Key == key {
			return labels[index].Value
		}
	}
	return ""
}

// findEdit returns the index of the edit for key, or -1.
func findEdit(edits []labelEdit, key string) int {
	for index := range edits {
		if edits[index].key == key {
			return index
		}
	}
	return -1
}

func editedLabel(labels []wit.Label, edits []labelEdit, key string) string {
	if index := findEdit(edits, key); index >= 0 {
		return edits[index].value
	}
	return findLabel(labels, key)
}

func editedLabels(labels []wit.Label, edits []labelEdit) iter.Seq2[string, string] {
	return func(yield func(string, string) bool) {
		for _, label := range labels {
			if findEdit(edits, label.Key) < 0 && !yield(label.Key, label.Value) {
				return
			}
		}
		for _, edit := range edits {
			if !edit.removes && !yield(edit.key, edit.value) {
				return
			}
		}
	}
}

// withEdit returns the edits of labels, with key set to value, or removed if value is empty.
func withEdit(labels []wit.Label, edits []labelEdit, key, value string) []labelEdit {
	if index := findEdit(edits, key); index >= 0 {
		edits = slices.Delete(edits, index, index+1)
	}
	if value == "" && findLabel(labels, key) == "" {
		return edits
	}
	return append(edits, labelEdit{key, value, value == ""})
}
