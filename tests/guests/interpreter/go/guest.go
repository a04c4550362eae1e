// Implements the processor that ../README.md describes.
package main

import (
	"errors"
	"maps"
	"math"
	"strconv"
	"strings"

	"ccrt"
)

var values = map[string]ccrt.Value{
	"zero":       ccrt.Float(0),
	"minus-zero": ccrt.Float(math.Copysign(0, -1)),
	"float":      ccrt.Float(1),
	"int":        ccrt.Int(1),
	"uint":       ccrt.Uint(1),
	"true":       ccrt.Bool(true),
	"max-uint":   ccrt.Uint(math.MaxUint64),
	"min-int":    ccrt.Int(math.MinInt64),
	"infinity":   ccrt.Float(math.Inf(1)),
	"nan":        ccrt.Float(math.NaN()),
	"text":       ccrt.Text("x"),
}

var errByRule = errors.New("the rule says so")

type interpreter struct {
	Rule                     string
	Owned, Shared, Stateless bool
	count                    int
	previousValue            ccrt.Value
	kept                     ccrt.Message
}

// begin counts a message, whose field "value" is given.
func (i *interpreter) begin(value ccrt.Value) {
	i.count++
	values["previous"] = i.previousValue
	i.previousValue = ccrt.Float(0)
	if value.Type != 0 {
		i.previousValue = value
	}
}

// parse returns the parts of a step. The action is empty unless the step applies to a result with this name and value.
func (i *interpreter) parse(step, name string, value ccrt.Value) (action, key, text string) {
	parts := strings.Split(step, ",")
	isLarge := value.IsNumber() && value.Float() > 1
	if !map[string]bool{"always": true, "odd": i.count%2 == 1, "large": isLarge, "a": name == "a"}[parts[0]] {
		return "", "", ""
	}
	switch parts[3] {
	case "#":
		parts[3] = strconv.Itoa(i.count)
	case "%":
		parts[3] = strconv.Itoa(i.count % 3)
	}
	return parts[1], parts[2], parts[3]
}

func (i *interpreter) view(current *ccrt.View) error {
	i.begin(current.Value())
	input := current
	for step := range strings.SplitSeq(i.Rule, ";") {
		switch action, key, text := i.parse(step, current.Name(), current.Value()); action {
		case "rename":
			current.SetName(text)
		case "tag":
			current.SetTag(key, text)
		case "meta":
			current.SetMeta(key, text)
		case "untag":
			current.SetTag(key, "")
		case "unmeta":
			current.SetMeta(key, "")
		case "set":
			current.SetField(key, values[text])
		case "unset":
			current.SetField(key, ccrt.Value{})
		case "shift":
			current.SetTime(current.Time() + 1)
		case "copy":
			current = current.Copy()
		case "drop":
			current.Drop()
		case "fail":
			return errByRule
		case "odd-use":
			// The input shows all that the current result can read, after its copies were made.
			seen := current.Tag("k") + current.Meta("unit") + strconv.Quote(current.SeriesKey())
			seen += strconv.FormatUint(current.SeriesHash(), 16)
			for key, value := range current.AllTags() {
				seen += key + value
			}
			for key := range current.AllFields() {
				seen += key
			}
			input.SetTag("seen", seen)
			input.SetName(ccrt.Concat(input.Name(), text))
		}
	}
	return nil
}

func (i *interpreter) message(message ccrt.Message) (results []ccrt.Message, _ error) {
	i.begin(message.Fields["value"])
	current := message
	isDropped := false
	for step := range strings.SplitSeq(i.Rule, ";") {
		switch action, key, text := i.parse(step, current.Name, current.Fields["value"]); action {
		case "rename":
			current.Name = text
		case "tag":
			current.Tags[key] = text
		case "meta":
			current.Meta[key] = text
		case "untag":
			delete(current.Tags, key)
		case "unmeta":
			delete(current.Meta, key)
		case "set":
			current.Fields[key] = values[text]
		case "unset":
			delete(current.Fields, key)
		case "shift":
			current.Time++
		case "copy":
			if !isDropped {
				results = append(results, current)
			}
			isDropped = false
			current.Tags = maps.Clone(current.Tags)
			current.Meta = maps.Clone(current.Meta)
			current.Fields = maps.Clone(current.Fields)
		case "drop":
			isDropped = true
		case "fail":
			return results, errByRule
		case "odd-use":
			results = append(results, i.useOddly(&current, text))
		}
	}
	i.kept = message
	if !isDropped {
		results = append(results, current)
	}
	return results, nil
}

// useOddly returns a further result.
func (i *interpreter) useOddly(current *ccrt.Message, way string) ccrt.Message {
	switch way {
	case "0", "1", "2":
		// The previous message is changed after its call, and returned again.
		i.kept.Tags["late"] = strconv.Itoa(i.count % 2)
		clear(i.kept.Meta)
		return i.kept
	case "3", "4":
		current.Tags, i.kept.Tags = i.kept.Tags, current.Tags
	case "5", "6":
		return ccrt.Message{Name: "bare", Fields: current.Fields}
	}
	return *current
}

func (i *interpreter) plan(series *ccrt.SharedSeries) (ccrt.Decision, error) {
	ccrt.Count("plans", 1)
	switch series.Name {
	case "rewrite":
		return ccrt.Rewrite(ccrt.Changes{Tags: ccrt.Labels{"both": series.Tag("k") + series.Meta("unit"), "hostname": ""}}), nil
	case "double":
		doubled, err := series.Derive(ccrt.Changes{Name: "doubled"})
		return ccrt.Numbers(func(sample ccrt.Sample, output *ccrt.Output) error {
			output.Keep(sample.Value)
			output.Push(doubled, ccrt.Float(2*sample.Value.Float()))
			return nil
		}), err
	case "read-tag":
		series.Tag("hostname")
		return ccrt.Keep, nil
	case "read-meta":
		series.Meta("group")
		return ccrt.Keep, nil
	}
	return ccrt.Messages, nil
}

func init() {
	ccrt.Register(func(config ccrt.Config) (processor ccrt.Processor, err error) {
		first := map[string]ccrt.Value{"value": ccrt.Float(0)}
		guest := &interpreter{
			previousValue: ccrt.Float(0),
			kept:          ccrt.Message{Name: "first", Tags: ccrt.Labels{}, Meta: ccrt.Labels{}, Fields: first},
		}
		err = config.Parse(guest)
		if guest.Owned {
			processor.Message = guest.message
		} else {
			processor.View = guest.view
		}
		if guest.Shared {
			processor.SharedPlan = guest.plan
			processor.PlanTags = []string{"k"}
			processor.PlanMeta = []string{"unit"}
			processor.Stateless = guest.Stateless
		}
		return processor, err
	})
}

func main() {}
