package ccrt

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"slices"

	registry "ccrt/bindings/ccrt_guest_registry"
	wit "ccrt/bindings/ccrt_guest_types"

	witTypes "go.bytecodealliance.org/pkg/wit/types"
)

// Labels are tags or meta.
type Labels = map[string]string

// Type is the type of a field. The zero Type is none.
type Type uint8

// The types of line protocol.
const (
	FloatType Type = iota + 1
	IntType
	UintType
	BoolType
	TextType
)

// Value is the value of a field. The zero Value is none.
type Value struct {
	Type Type
	bits uint64
	text string
}

// Float makes a Value.
func Float(v float64) Value { return Value{Type: FloatType, bits: math.Float64bits(v)} }

// Int makes a Value.
func Int(v int64) Value { return Value{Type: IntType, bits: uint64(v)} }

// Uint makes a Value.
func Uint(v uint64) Value { return Value{Type: UintType, bits: v} }

// Text makes a Value.
func Text(v string) Value { return Value{Type: TextType, text: v} }

// Bool makes a Value.
func Bool(v bool) Value {
	if v {
		return Value{Type: BoolType, bits: 1}
	}
	return Value{Type: BoolType}
}

// IsNumber reports whether there is a value, and it isn't text.
func (v Value) IsNumber() bool { return v.Type != 0 && v.Type != TextType }

// Float is the nearest float.
func (v Value) Float() float64 {
	switch v.Type {
	case FloatType:
		return math.Float64frombits(v.bits)
	case IntType:
		return float64(int64(v.bits))
	}
	return float64(v.bits)
}

// Int is the whole part, held within the range.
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

// Uint is the whole part, held within the range.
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

// Text is the text, or empty for a number.
func (v Value) Text() string { return v.text }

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

// Sample is one message of a numeric series.
type Sample struct {
	Value Value
	Time  int64
}

// Series is all of a message but its time and values.
type Series struct {
	Name       string
	Tags, Meta Labels
	Fields     map[string]Type
	// NumberType is the type of the only field, if there is only one and it isn't text.
	NumberType Type
	id         uint32
}

// Changes apply to a series. An empty value removes a tag or a meta entry. With a Type, the
// series' field is "value".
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

// Derive is this series with changes, to push samples to.
func (s *Series) Derive(changes Changes) (Target, error) {
	valueType := changes.Type
	if valueType == 0 {
		valueType = s.NumberType
	}
	return toTarget(registry.Derive(s.id, changes.toEdits()), valueType)
}

func toTarget(id witTypes.Result[uint32, string], valueType Type) (Target, error) {
	if id.IsErr() {
		return Target{}, errors.New(id.Err())
	}
	return Target{id.Ok(), valueType}, nil
}

func (t Target) push(columns *wit.Columns, value Value, time int64) {
	columns.Ids = append(columns.Ids, t.id)
	columns.Times = append(columns.Times, time)
	columns.Values = append(columns.Values, value.bitsAs(t.valueType))
}

func valueField(t Type) wit.FieldType { return wit.FieldType{Key: "value", ValueType: uint8(t - 1)} }

func (c Changes) toEdits() (edits []wit.Edit) {
	if c.Name != "" {
		edits = append(edits, wit.MakeEditRename(c.Name))
	}
	change := func(labels Labels, set func(wit.Label) wit.Edit, remove func(string) wit.Edit) {
		for key, value := range labels {
			if value == "" {
				edits = append(edits, remove(key))
			} else {
				edits = append(edits, set(wit.Label{Key: key, Value: value}))
			}
		}
	}
	change(c.Tags, wit.MakeEditSetTag, wit.MakeEditRemoveTag)
	change(c.Meta, wit.MakeEditSetMeta, wit.MakeEditRemoveMeta)
	if c.Type != 0 {
		edits = append(edits, wit.MakeEditSetField(valueField(c.Type)))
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

func fromCandidate(candidate wit.Candidate) *Series {
	given := candidate.Series
	series := &Series{given.Name, fromLabels(given.Tags), fromLabels(given.Meta), map[string]Type{}, 0, candidate.Id}
	for _, field := range given.Fields {
		series.Fields[field.Key] = Type(field.ValueType + 1)
		if len(given.Fields) == 1 && field.ValueType != wit.ValueTypeText {
			series.NumberType = Type(field.ValueType + 1)
		}
	}
	return series
}

func fromMessage(message wit.Message) Message {
	fields := make(map[string]Value, len(message.Fields))
	for _, field := range message.Fields {
		switch value := field.Value; value.Tag() {
		case wit.ValueFloat:
			fields[field.Key] = Float(value.Float())
		case wit.ValueInt:
			fields[field.Key] = Int(value.Int())
		case wit.ValueUint:
			fields[field.Key] = Uint(value.Uint())
		case wit.ValueBoolean:
			fields[field.Key] = Bool(value.Boolean())
		default:
			fields[field.Key] = Text(value.Text())
		}
	}
	return Message{message.Name, fromLabels(message.Tags), fromLabels(message.Meta), fields, message.Time}
}

// Keys are the keys of the message's fields, sorted, since a map's order changes from run to run.
func (m Message) Keys() []string { return slices.Sorted(maps.Keys(m.Fields)) }

func (m Message) toWit() wit.Message {
	fields := make([]wit.Field, 0, len(m.Fields))
	for key, value := range m.Fields {
		field := wit.Field{Key: key}
		switch value.Type {
		case FloatType:
			field.Value = wit.MakeValueFloat(value.Float())
		case IntType:
			field.Value = wit.MakeValueInt(value.Int())
		case UintType:
			field.Value = wit.MakeValueUint(value.bits)
		case BoolType:
			field.Value = wit.MakeValueBoolean(value.bits != 0)
		case TextType:
			field.Value = wit.MakeValueText(value.text)
		default:
			panic(fmt.Sprintf("the field %q of %s has no value", key, m.Name))
		}
		fields = append(fields, field)
	}
	return wit.Message{Name: m.Name, Tags: toLabels(m.Tags), Meta: toLabels(m.Meta), Fields: fields, Time: m.Time}
}
