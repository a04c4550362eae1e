package ccrt

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"
	"strings"

	registry "ccrt/bindings/ccrt_guest_registry"
	wit "ccrt/bindings/ccrt_guest_types"

	witTypes "go.bytecodealliance.org/pkg/wit/types"
)

// Labels are the tags or the meta of a message.
type Labels = map[string]string

// Type is the type of a field. The zero Type means that there is no type.
type Type uint8

// These are the types of line protocol. Each is the WIT's number for the type, plus one.
const (
	FloatType Type = iota + 1
	IntType
	UintType
	BoolType
	TextType
)

// Value is the value of a field. The zero Value means that there is no value.
type Value struct {
	Type Type
	// bits holds a number or a boolean, in the form that columns have.
	bits uint64
	text string
}

// Float returns a Value of [FloatType].
func Float(v float64) Value { return Value{Type: FloatType, bits: math.Float64bits(v)} }

// Int returns a Value of [IntType].
func Int(v int64) Value { return Value{Type: IntType, bits: uint64(v)} }

// Uint returns a Value of [UintType].
func Uint(v uint64) Value { return Value{Type: UintType, bits: v} }

// Text returns a Value of [TextType].
func Text(v string) Value { return Value{Type: TextType, text: v} }

// Bool returns a Value of [BoolType].
func Bool(v bool) Value {
	if v {
		return Value{Type: BoolType, bits: 1}
	}
	return Value{Type: BoolType}
}

// IsNumber reports whether there is a value, and it isn't text.
func (v Value) IsNumber() bool { return v.Type != 0 && v.Type != TextType }

// Float returns the nearest float, or 0 for text.
func (v Value) Float() float64 {
	switch v.Type {
	case FloatType:
		return math.Float64frombits(v.bits)
	case IntType:
		return float64(int64(v.bits))
	}
	return float64(v.bits)
}

// Int returns the whole part of the number, clamped to the range of int64.
func (v Value) Int() int64 {
	switch {
	case v.Type == IntType:
		return int64(v.bits)
	case v.Float() >= math.MaxInt64 && (v.Type == FloatType || v.bits > math.MaxInt64):
		return math.MaxInt64
	case v.Type == FloatType:
		return int64(max(v.Float(), math.MinInt64))
	}
	return int64(v.bits)
}

// Uint returns the whole part of the number, clamped to the range of uint64.
func (v Value) Uint() uint64 {
	switch {
	case v.Float() < 0:
		return 0
	case v.Type != FloatType:
		return v.bits
	case v.Float() >= math.MaxUint64:
		return math.MaxUint64
	}
	return uint64(v.Float())
}

// Text returns the text, or "" for a number.
func (v Value) Text() string { return v.text }

// bitsAs converts the value to the bits for a column of type t.
func (v Value) bitsAs(t Type) uint64 {
	switch t {
	case v.Type:
		return v.bits
	case FloatType:
		return Float(v.Float()).bits
	case IntType:
		return uint64(v.Int())
	case UintType:
		return v.Uint()
	}
	return Bool(v.Float() != 0).bits
}

// Message is one line of line protocol, with meta.
type Message struct {
	Name       string
	Tags, Meta Labels
	Fields     map[string]Value
	// Time is in nanoseconds since 1970.
	Time int64
}

// Event returns an event, whose field "event" has text.
func Event(name, text string, time int64, tags Labels) Message {
	return Message{Name: name, Tags: tags, Fields: map[string]Value{"event": Text(text)}, Time: time}
}

// AddressedTo returns a copy of the message that goes to the sinks with these names, and to no other.
func (m Message) AddressedTo(sinks ...string) Message {
	meta := Labels{}
	maps.Copy(meta, m.Meta)
	meta["ccrt.notify"] = strings.Join(sinks, ",")
	m.Meta = meta
	return m
}

// Sample is one message of a numeric series.
type Sample struct {
	Value Value
	// Time is in nanoseconds since 1970.
	Time int64
}

// Series is what the messages of one series share: everything but the time and the values.
type Series struct {
	Name       string
	Tags, Meta Labels
	Fields     map[string]Type
	// NumberType is the type of the only field, if there is only one and it isn't text.
	// Otherwise it is zero.
	NumberType Type
	// id is the host's number for the series.
	id uint32
}

// Changes describe how a series is to differ. An empty Name keeps the name, and an empty value removes
// a tag or a meta entry. With a Type, the series has the one field "value" of that type.
type Changes struct {
	Name       string
	Tags, Meta Labels
	Type       Type
}

// Target is a series that samples can be pushed to.
type Target struct {
	id        uint32
	valueType Type
}

// Derive returns a target for this series with the given changes. It ends with the plan, so don't keep it
// for a tick.
func (s *Series) Derive(changes Changes) (Target, error) {
	valueType := changes.Type
	if valueType == 0 {
		valueType = s.NumberType
	}
	return toTarget(registry.Derive(s.id, changes.toEdits()), valueType)
}

// toTarget converts the result of deriving or declaring a series.
func toTarget(id witTypes.Result[uint32, string], valueType Type) (Target, error) {
	if id.IsErr() {
		return Target{}, errors.New(id.Err())
	}
	return Target{id.Ok(), valueType}, nil
}

// push appends a sample of this target to columns.
func (t Target) push(columns *wit.Columns, value Value, time int64) {
	columns.Ids = append(columns.Ids, t.id)
	columns.Times = append(columns.Times, time)
	columns.Values = append(columns.Values, value.bitsAs(t.valueType))
}

// valueField returns the field "value" of type t.
func valueField(t Type) wit.FieldType { return wit.FieldType{Key: "value", ValueType: uint8(t - 1)} }

func (c Changes) toEdits() (edits []wit.Edit) {
	if c.Name != "" {
		edits = append(edits, wit.MakeEditRename(c.Name))
	}
	edits = appendLabelEdits(edits, c.Tags, wit.MakeEditSetTag, wit.MakeEditRemoveTag)
	edits = appendLabelEdits(edits, c.Meta, wit.MakeEditSetMeta, wit.MakeEditRemoveMeta)
	if c.Type != 0 {
		edits = append(edits, wit.MakeEditSetField(valueField(c.Type)))
	}
	return edits
}

// appendLabelEdits appends an edit for each label. set and remove make the edits for tags or for meta.
func appendLabelEdits(edits []wit.Edit, labels Labels, set func(wit.Label) wit.Edit, remove func(string) wit.Edit) []wit.Edit {
	for key, value := range labels {
		if value == "" {
			edits = append(edits, remove(key))
		} else {
			edits = append(edits, set(wit.Label{Key: key, Value: value}))
		}
	}
	return edits
}

func fromLabels(list []wit.Label) Labels {
	labels := make(Labels, len(list))
	for _, label := range list {
		labels[label.Key] = label.Value
	}
	return labels
}

func toLabels(labels Labels) []wit.Label {
	list := make([]wit.Label, 0, len(labels))
	for key, value := range labels {
		list = append(list, wit.Label{Key: key, Value: value})
	}
	return list
}

// toSortedLabels is for lists whose order shows, since a map's order changes from run to run.
func toSortedLabels(labels Labels) []wit.Label {
	list := toLabels(labels)
	slices.SortFunc(list, func(a, b wit.Label) int { return strings.Compare(a.Key, b.Key) })
	return list
}

func fromCandidate(candidate wit.Candidate) *Series {
	given := candidate.Series
	series := &Series{
		Name:   given.Name,
		Tags:   fromLabels(given.Tags),
		Meta:   fromLabels(given.Meta),
		Fields: map[string]Type{},
		id:     candidate.Id,
	}
	for _, field := range given.Fields {
		series.Fields[field.Key] = Type(field.ValueType + 1)
		if len(given.Fields) == 1 && field.ValueType != wit.ValueTypeText {
			series.NumberType = Type(field.ValueType + 1)
		}
	}
	return series
}

func fromValue(value wit.Value) Value {
	switch value.Tag() {
	case wit.ValueFloat:
		return Float(value.Float())
	case wit.ValueInt:
		return Int(value.Int())
	case wit.ValueUint:
		return Uint(value.Uint())
	case wit.ValueBoolean:
		return Bool(value.Boolean())
	}
	return Text(value.Text())
}

func fromMessage(message wit.Message) Message {
	fields := make(map[string]Value, len(message.Fields))
	for _, field := range message.Fields {
		fields[field.Key] = fromValue(field.Value)
	}
	return Message{
		Name:   message.Name,
		Tags:   fromLabels(message.Tags),
		Meta:   fromLabels(message.Meta),
		Fields: fields,
		Time:   message.Time,
	}
}

// Keys returns the keys of the message's fields, sorted, since a map's order changes from run to run.
func (m Message) Keys() []string { return slices.Sorted(maps.Keys(m.Fields)) }

// toWit converts the message for the host. It panics if a field has the zero Value.
func (m Message) toWit() wit.Message {
	fields := make([]wit.Field, 0, len(m.Fields))
	for key, value := range m.Fields {
		fields = append(fields, toField(m.Name, key, value))
	}
	// The host names the first invalid field, which mustn't depend on the map's order.
	slices.SortFunc(fields, func(a, b wit.Field) int { return strings.Compare(a.Key, b.Key) })
	return wit.Message{Name: m.Name, Tags: toLabels(m.Tags), Meta: toLabels(m.Meta), Fields: fields, Time: m.Time}
}

// toField converts a field of the message called name for the host. It panics if value is the zero Value.
func toField(name, key string, value Value) wit.Field {
	switch value.Type {
	case FloatType:
		return wit.Field{Key: key, Value: wit.MakeValueFloat(value.Float())}
	case IntType:
		return wit.Field{Key: key, Value: wit.MakeValueInt(value.Int())}
	case UintType:
		return wit.Field{Key: key, Value: wit.MakeValueUint(value.bits)}
	case BoolType:
		return wit.Field{Key: key, Value: wit.MakeValueBoolean(value.bits != 0)}
	case TextType:
		return wit.Field{Key: key, Value: wit.MakeValueText(value.text)}
	}
	panic(fmt.Sprintf("the field %q of %s has no value", key, name))
}
