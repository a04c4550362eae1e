package ccrt

import (
	"errors"
	"math"
	"time"

	wit "ccrt/bindings/ccrt_guest_timer"
	timer "ccrt/bindings/export_ccrt_guest_timer"

	witTypes "go.bytecodealliance.org/pkg/wit/types"
)

// exportTimer connects Period, Tick and Flush to the component's exports.
func (p Processor) exportTimer() error {
	if p.Period < 0 || (p.Period > 0) != (p.Tick != nil) {
		return errors.New("the processor needs both Tick and a positive Period, or neither")
	}
	if p.Tick != nil && p.Period < time.Millisecond {
		return errors.New("the processor's Period is " + p.Period.String() + "; write it as in 60 * time.Second")
	}
	timer.PeriodMs = func() witTypes.Option[uint32] {
		if p.Tick == nil {
			return witTypes.None[uint32]()
		}
		return witTypes.Some(uint32(min(p.Period.Milliseconds(), math.MaxUint32)))
	}
	timer.Tick = func(now int64) wit.Outcome { return callTimer(p.Tick, now) }
	timer.Flush = func(now int64) wit.Outcome { return callTimer(p.Flush, now) }
	return nil
}

// callTimer calls Tick or Flush, unless that is nil.
func callTimer(call func(*Results) error, now int64) (outcome wit.Outcome) {
	results := Results{Time: now}
	if call != nil {
		collectGarbageIfDue(0)
		if err := call(&results); err != nil {
			outcome.Failure = witTypes.Some(err.Error())
		}
	}
	outcome.Results = results.all
	return outcome
}
