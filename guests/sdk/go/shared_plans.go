package ccrt

import (
	"errors"
	"fmt"
	"slices"

	witSharedPlans "ccrt/bindings/ccrt_guest_shared_plans"

	witTypes "go.bytecodealliance.org/pkg/wit/types"
)

// SharedSeries stands for all series that agree in their name, their fields, and the labels in
// [Processor.PlanTags] and [Processor.PlanMeta].
type SharedSeries struct {
	Name   string
	Fields map[string]Type
	// NumberType is the type of the only field, if there is only one and it isn't text.
	// Otherwise it is zero.
	NumberType Type
	// series has only the declared labels.
	series *Series
	guest  *Processor
}

// Tag returns the value of a tag, or "" if there is none. The plan fails unless key is in [Processor.PlanTags].
func (s *SharedSeries) Tag(key string) string {
	checkDeclared(key, s.guest.PlanTags, "tag", "PlanTags")
	return s.series.Tags[key]
}

// Meta returns the value of a meta entry, or "" if there is none. The plan fails unless key is in
// [Processor.PlanMeta].
func (s *SharedSeries) Meta(key string) string {
	checkDeclared(key, s.guest.PlanMeta, "meta entry", "PlanMeta")
	return s.series.Meta[key]
}

// Derive returns a target that stands for the series of the current sample with the given changes.
func (s *SharedSeries) Derive(changes Changes) (Target, error) { return s.series.Derive(changes) }

// undeclaredRead is the error for the first read of an undeclared label by the current plan or handler.
var undeclaredRead error

func checkDeclared(key string, declared []string, noun, setting string) {
	if undeclaredRead == nil && !slices.Contains(declared, key) {
		undeclaredRead = fmt.Errorf("the plan reads the %s %q, which it hasn't declared; add it to %s", noun, key, setting)
	}
}

// orUndeclaredRead returns the error for the recorded read and forgets that read. Without one it returns err.
func orUndeclaredRead(err error) error {
	if undeclaredRead != nil {
		err = undeclaredRead
		undeclaredRead = nil
	}
	return err
}

// dependencies tells the host what the guest's plans depend on.
func (p *Processor) dependencies() witTypes.Option[witSharedPlans.Dependencies] {
	if p.Plan != nil {
		return witTypes.None[witSharedPlans.Dependencies]()
	}
	return witTypes.Some(witSharedPlans.Dependencies{Tags: p.PlanTags, Meta: p.PlanMeta, Stateless: p.Stateless})
}

// planShared passes a series with only the declared labels to [Processor.SharedPlan].
func (p *Processor) planShared(series *Series) (Decision, error) {
	decision, err := p.SharedPlan(&SharedSeries{series.Name, series.Fields, series.NumberType, series, p})
	if err == nil && decision.handler != nil && !p.Stateless {
		err = errors.New("series that share a plan would share its handler; " +
			"set Stateless if it remembers nothing, or else use Plan in place of SharedPlan")
	}
	return decision, orUndeclaredRead(err)
}
