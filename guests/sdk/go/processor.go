package ccrt

import (
	"errors"
	"time"

	witMessages "ccrt/bindings/ccrt_guest_messages"
	witNumbers "ccrt/bindings/ccrt_guest_numbers"
	witPlan "ccrt/bindings/ccrt_guest_plan"
	wit "ccrt/bindings/ccrt_guest_types"
	messages "ccrt/bindings/export_ccrt_guest_messages"
	numbers "ccrt/bindings/export_ccrt_guest_numbers"
	plan "ccrt/bindings/export_ccrt_guest_plan"
	samples "ccrt/bindings/export_ccrt_guest_samples"
	sharedPlans "ccrt/bindings/export_ccrt_guest_shared_plans"

	witTypes "go.bytecodealliance.org/pkg/wit/types"
)

// Processor is a guest that changes messages on their way. Set View or Message, Plan or SharedPlan, or one
// of each pair. After an error, the operator's on_error applies.
type Processor struct {
	// Plan decides once per series, from the series, the configuration and tables alone.
	Plan func(*Series) (Decision, error)
	// Message returns the messages that replace the given one. Returning none drops it. The message and
	// its maps are yours to change and to keep, which makes this many times slower than View.
	Message func(Message) ([]Message, error)
	// View changes, drops or copies a message in place. The message goes on unless it is dropped.
	View func(*View) error

	// SharedPlan decides once for all series that agree in their name, their fields and the declared
	// labels, which makes new series much cheaper than with Plan. It may set or remove any label.
	SharedPlan func(*SharedSeries) (Decision, error)
	// PlanTags and PlanMeta declare the keys of the labels that SharedPlan reads.
	PlanTags, PlanMeta []string
	// Stateless says that handlers remember nothing of earlier samples. Only then may SharedPlan
	// return [Numbers].
	Stateless bool

	// Tick adds the results that are due. It is called soon after Results.Time, a multiple of Period.
	// Its error is logged and counted, and the results that it has added still count. The same goes for Flush.
	Tick   func(*Results) error
	Period time.Duration
	// Flush adds all that is still held back. It is called at a stop, and before the guest is replaced.
	Flush func(*Results) error
}

// Handler takes each sample of one series, and pushes the samples that replace it.
type Handler func(Sample, *Output) error

// Decision is what becomes of every message of a series.
type Decision struct {
	wit witPlan.Decision
	// handler is nil unless the decision comes from [Numbers].
	handler Handler
}

// These decisions take no arguments. With Messages, the series' messages go to [Processor.View]
// or [Processor.Message].
var (
	Keep     = Decision{wit: witPlan.MakeDecisionKeep()}
	Drop     = Decision{wit: witPlan.MakeDecisionDrop()}
	Messages = Decision{wit: witPlan.MakeDecisionMessages()}
)

// Rewrite has the host change each message.
func Rewrite(changes Changes) Decision {
	return Decision{wit: witPlan.MakeDecisionRewrite(witPlan.Rewrite{Edits: changes.toEdits()})}
}

// Rescale has the host change each message, and scale its value by multiply / divide.
func Rescale(changes Changes, multiply, divide float64) Decision {
	scale := witTypes.Some(witPlan.Scale{Multiply: multiply, Divide: divide})
	return Decision{wit: witPlan.MakeDecisionRewrite(witPlan.Rewrite{Edits: changes.toEdits(), Scale: scale})}
}

// Numbers sends the samples of a numeric series to handler.
func Numbers(handler Handler) Decision { return Decision{witPlan.MakeDecisionNumbers(), handler} }

// Output takes the samples that replace the current sample. If none is pushed, that sample is dropped.
type Output struct {
	// samples takes the pushed samples. If it is nil, they go to result.
	samples *sampleProcessor
	result  witNumbers.Output
	// source, row and time describe the current sample.
	source Target
	row    uint32
	time   int64
}

// Keep pushes a value to the series of the current sample.
func (o *Output) Keep(value Value) { o.PushAt(o.source, value, o.time) }

// Push pushes a value with the time of the current sample.
func (o *Output) Push(target Target, value Value) { o.PushAt(target, value, o.time) }

// PushAt pushes a value with another time.
func (o *Output) PushAt(target Target, value Value, time int64) {
	if o.samples != nil {
		o.samples.addRecord(target.id, time, value.bitsAs(target.valueType))
		return
	}
	target.push(&o.result.Rows, value, time)
	o.result.Origins = append(o.result.Origins, o.row)
}

// handlerTable has the handler of each series whose samples the guest takes, indexed by the series' id.
type handlerTable[F any] []seriesHandler[F]

// seriesHandler is the function that takes the samples of one series, and the type of those samples.
type seriesHandler[F any] struct {
	valueType Type
	call      F
}

func (h *handlerTable[F]) add(series *Series, call F) {
	for len(*h) <= int(series.id) {
		*h = append(*h, seriesHandler[F]{})
	}
	(*h)[series.id] = seriesHandler[F]{series.NumberType, call}
}

// retire forgets the handlers of series that the host no longer sends.
func (h *handlerTable[F]) retire(ids []uint32) {
	for _, id := range ids {
		if int(id) < len(*h) {
			(*h)[id] = seriesHandler[F]{}
		}
	}
}

// convertAll converts each item, and lets the garbage collector run in between.
func convertAll[In, Out any](input []In, convert func(In) Out) []Out {
	output := make([]Out, len(input))
	for index, item := range input {
		collectGarbageIfDue(index)
		output[index] = convert(item)
	}
	return output
}

func (p Processor) export() error {
	if p.View != nil && p.Message != nil {
		return errors.New("the processor has both View and Message; set only one")
	}
	if p.Plan != nil && (p.SharedPlan != nil || p.PlanTags != nil || p.PlanMeta != nil) {
		return errors.New("the processor has Plan, which reads all labels; PlanTags and PlanMeta need SharedPlan in its place")
	}

	running := &sampleProcessor{guest: p}
	sharedPlans.Declare = p.dependencies
	plan.Decide = func(candidates []wit.Candidate) []witPlan.Decision {
		return convertAll(candidates, func(candidate wit.Candidate) witPlan.Decision { return p.decide(candidate, &running.handlers) })
	}
	samples.Process = running.process
	samples.Retire = running.retire

	// The host calls numbers and messages only to test samples.
	numbers.Process = func(input wit.Columns) witNumbers.Output { return processSamples(input, running.handlers) }
	numbers.Retire = running.retire
	messages.Process = func(input []wit.Message) []witMessages.Outcome {
		return convertAll(input, func(message wit.Message) witMessages.Outcome { return p.processMessage(message, &running.views) })
	}
	return p.exportTimer()
}

// decide plans one series, and records its handler if it has one.
func (p *Processor) decide(candidate wit.Candidate, handlers *handlerTable[Handler]) witPlan.Decision {
	planSeries := p.Plan
	if p.SharedPlan != nil {
		planSeries = p.planShared
	}
	if planSeries == nil {
		return Messages.wit
	}
	series := fromCandidate(candidate)
	isNumeric := series.NumberType != 0
	decision, err := planSeries(series)
	if err != nil {
		return witPlan.MakeDecisionFailed(err.Error())
	}
	// The host refuses a handler for any other series, and gives its id to the next one.
	if decision.handler != nil && isNumeric {
		handlers.add(series, decision.handler)
	}
	return decision.wit
}

// processSamples passes each row of input to its series' handler.
func processSamples(input wit.Columns, handlers handlerTable[Handler]) witNumbers.Output {
	var output Output
	for row, id := range input.Ids {
		collectGarbageIfDue(row)
		series := handlers[id]
		output.source = Target{id, series.valueType}
		output.row = uint32(row)
		output.time = input.Times[row]

		value := Value{Type: series.valueType, bits: input.Values[row]}
		if err := orUndeclaredRead(series.call(Sample{Value: value, Time: output.time}, &output)); err != nil {
			failure := witNumbers.Failure{Row: output.row, Reason: err.Error()}
			output.result.Failures = append(output.result.Failures, failure)
		}
	}
	return output.result
}

// processMessage passes one message to the guest, and converts the answer for the host.
func (p *Processor) processMessage(message wit.Message, views *viewList) witMessages.Outcome {
	if p.View == nil && p.Message == nil {
		return witMessages.MakeOutcomeKeep()
	}
	results, err := p.replacements(message, views)
	if err != nil {
		return witMessages.MakeOutcomeFailed(err.Error())
	}
	return witMessages.MakeOutcomeReplace(results)
}

// replacements passes a whole message to Message or View, and returns the results in the host's form.
func (p *Processor) replacements(message wit.Message, views *viewList) (converted []wit.Message, _ error) {
	if p.Message != nil {
		results, err := p.Message(fromMessage(message))
		if err != nil {
			return nil, err
		}
		for _, result := range results {
			converted = append(converted, result.toWit())
		}
		return converted, nil
	}

	views.count = 0
	view := views.add(&seriesText{name: message.Name, tags: message.Tags, meta: message.Meta}, message.Time)
	for _, each := range message.Fields {
		view.fields = append(view.fields, field{each.Key, fromValue(each.Value)})
	}
	if err := p.View(view); err != nil {
		return nil, err
	}
	for _, result := range views.views[:views.count] {
		if !result.isDropped {
			converted = append(converted, result.toWit())
		}
	}
	return converted, nil
}
