package ccrt

import (
	witMessages "ccrt/bindings/ccrt_guest_messages"
	witNumbers "ccrt/bindings/ccrt_guest_numbers"
	witPlan "ccrt/bindings/ccrt_guest_plan"
	wit "ccrt/bindings/ccrt_guest_types"
	messages "ccrt/bindings/export_ccrt_guest_messages"
	numbers "ccrt/bindings/export_ccrt_guest_numbers"
	plan "ccrt/bindings/export_ccrt_guest_plan"

	witTypes "go.bytecodealliance.org/pkg/wit/types"
)

// Processor has Message, Plan or both. After an error, the operator's on_error applies.
type Processor struct {
	// Plan decides once per series, from the series and the configuration alone.
	Plan func(*Series) (Decision, error)
	// Message returns what goes on in a message's place.
	Message func(Message) ([]Message, error)
}

// Handler takes each sample of one series, and pushes those that replace it.
type Handler func(Sample, *Output) error

// Decision is what becomes of every message of a series.
type Decision struct {
	wit     witPlan.Decision
	handler Handler
}

// The decisions that need nothing more. With Messages, they go to [Processor.Message].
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

// Output takes the samples that replace one sample. Without any, that sample is dropped.
type Output struct {
	result witNumbers.Output
	source Target
	row    uint32
	time   int64
}

// Keep pushes a value to the series of the sample in hand.
func (o *Output) Keep(value Value) { o.PushAt(o.source, value, o.time) }

// Push pushes a value with the time of the sample in hand.
func (o *Output) Push(target Target, value Value) { o.PushAt(target, value, o.time) }

// PushAt pushes a value with another time.
func (o *Output) PushAt(target Target, value Value, time int64) {
	target.push(&o.result.Rows, value, time)
	o.result.Origins = append(o.result.Origins, o.row)
}

// handlers has, by id, each series whose samples the guest takes.
type handlers[F any] []handled[F]

type handled[F any] struct {
	valueType Type
	call      F
}

func (h *handlers[F]) add(series *Series, call F) {
	for len(*h) <= int(series.id) {
		*h = append(*h, handled[F]{})
	}
	(*h)[series.id] = handled[F]{series.NumberType, call}
}

func (h *handlers[F]) retire(ids []uint32) {
	for _, id := range ids {
		(*h)[id] = handled[F]{}
	}
}

func each[In, Out any](input []In, convert func(In) Out) []Out {
	output := make([]Out, len(input))
	for index, item := range input {
		collectIfDue(index)
		output[index] = convert(item)
	}
	return output
}

func (p Processor) export() {
	known := &handlers[Handler]{}
	plan.Decide = func(candidates []wit.Candidate) []witPlan.Decision {
		return each(candidates, func(candidate wit.Candidate) witPlan.Decision { return p.decide(candidate, known) })
	}
	numbers.Process = func(input wit.Columns) witNumbers.Output { return process(input, *known) }
	numbers.Retire = known.retire
	messages.Process = func(input []wit.Message) []witMessages.Outcome { return each(input, p.outcome) }
}

func (p Processor) decide(candidate wit.Candidate, known *handlers[Handler]) witPlan.Decision {
	if p.Plan == nil {
		return Messages.wit
	}
	series := fromCandidate(candidate)
	decision, err := p.Plan(series)
	if err != nil {
		return witPlan.MakeDecisionFailed(err.Error())
	}
	if decision.handler != nil {
		known.add(series, decision.handler)
	}
	return decision.wit
}

func process(input wit.Columns, known handlers[Handler]) witNumbers.Output {
	var output Output
	for row, id := range input.Ids {
		collectIfDue(row)
		series := known[id]
		output.source, output.row, output.time = Target{id, series.valueType}, uint32(row), input.Times[row]
		if err := series.call(Sample{Value{Type: series.valueType, bits: input.Values[row]}, output.time}, &output); err != nil {
			output.result.Failures = append(output.result.Failures, witNumbers.Failure{Row: output.row, Reason: err.Error()})
		}
	}
	return output.result
}

func (p Processor) outcome(message wit.Message) witMessages.Outcome {
	if p.Message == nil {
		return witMessages.MakeOutcomeKeep()
	}
	results, err := p.Message(fromMessage(message))
	if err != nil {
		return witMessages.MakeOutcomeFailed(err.Error())
	}
	converted := make([]wit.Message, len(results))
	for index, result := range results {
		converted[index] = result.toWit()
	}
	return witMessages.MakeOutcomeReplace(converted)
}
