package ccrt

import (
	witAggregate "ccrt/bindings/ccrt_guest_aggregate"
	witCollect "ccrt/bindings/ccrt_guest_collect"
	registry "ccrt/bindings/ccrt_guest_registry"
	wit "ccrt/bindings/ccrt_guest_types"
	aggregate "ccrt/bindings/export_ccrt_guest_aggregate"
	collect "ccrt/bindings/export_ccrt_guest_collect"

	witTypes "go.bytecodealliance.org/pkg/wit/types"
)

// Aggregator derives messages from the samples of each interval.
type Aggregator struct {
	// Select returns the function that takes each sample of a series, or nil if the series isn't wanted.
	Select func(*Series) func(Sample)
	// Finish is called after the last sample of the interval from results.Time to end.
	Finish func(results *Results, end int64)
}

// Collector reads a source, through the capabilities that the operator has granted.
type Collector struct {
	// Collect is called once per period. The results that it has added count even after an error.
	Collect func(*Results) error
}

// Results takes the results of one interval, round, tick or flush.
type Results struct {
	// Time is the start of this interval, or the time of this round, tick or flush, in nanoseconds since 1970.
	Time int64
	// Baseline says that a collector's rates are missing because there is no earlier round.
	Baseline bool
	// all holds the messages and samples that were added.
	all wit.Results
}

// Metric adds a message with the one field "value", at [Results.Time].
func (r *Results) Metric(name string, value Value, tags, meta Labels) {
	r.Push(Message{Name: name, Tags: tags, Meta: meta, Fields: map[string]Value{"value": value}, Time: r.Time})
}

// Push adds any message.
func (r *Results) Push(message Message) { r.all.Messages = append(r.all.Messages, message.toWit()) }

// Sample adds a sample of a declared series, which is much cheaper than a message.
func (r *Results) Sample(series Target, value Value) { series.push(&r.all.Rows, value, r.Time) }

// SampleAt adds such a sample with another time.
func (r *Results) SampleAt(series Target, value Value, time int64) {
	series.push(&r.all.Rows, value, time)
}

// Declare makes a series for [Results.Sample], which lasts until [Release].
func Declare(name string, valueType Type, tags, meta Labels) (Target, error) {
	series := wit.Series{Name: name, Tags: toLabels(tags), Meta: toLabels(meta), Fields: []wit.FieldType{valueField(valueType)}}
	return toTarget(registry.Declare(series), valueType)
}

// Release ends a declared series.
func Release(series Target) { registry.Release(series.id) }

func (a Aggregator) export() error {
	handlers := &handlerTable[func(Sample)]{}
	aggregate.Select = func(candidates []wit.Candidate) []bool {
		return convertAll(candidates, func(candidate wit.Candidate) bool {
			series := fromCandidate(candidate)
			observe := a.Select(series)
			handlers.add(series, observe)
			return observe != nil
		})
	}
	aggregate.Aggregate = func(interval witAggregate.Interval, samples wit.Columns) wit.Results {
		collectGarbageIfDue(0)
		for row, id := range samples.Ids {
			collectGarbageIfDue(row + 1)
			series := (*handlers)[id]
			value := Value{Type: series.valueType, bits: samples.Values[row]}
			series.call(Sample{Value: value, Time: samples.Times[row]})
		}
		results := Results{Time: interval.Start}
		a.Finish(&results, interval.End)
		return results.all
	}
	aggregate.Retire = handlers.retire
	return nil
}

func (c Collector) export() error {
	collect.Collect = func(time int64) (round witCollect.Round) {
		collectGarbageIfDue(0)
		results := Results{Time: time}
		if err := c.Collect(&results); err != nil {
			round.Failure = witTypes.Some(err.Error())
		}
		round.Results = results.all
		round.Baseline = results.Baseline
		return round
	}
	return nil
}
