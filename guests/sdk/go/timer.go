package ccrt

import (
	"errors"
	"math"

	log "ccrt/bindings/ccrt_guest_log"
	wit "ccrt/bindings/ccrt_guest_types"
	timer "ccrt/bindings/export_ccrt_guest_timer"

	witTypes "go.bytecodealliance.org/pkg/wit/types"
)

// exportTimer connects Period, Tick and Flush to the component's exports.
func (p Processor) exportTimer() error {
	if p.Period < 0 || (p.Period > 0) != (p.Tick != nil) {
		return errors.New("the processor needs both Tick and a positive Period, or neither")
	}
	timer.PeriodMs = func() witTypes.Option[uint32] {
		if p.Tick == nil {
			return witTypes.None[uint32]()
		}
		return witTypes.Some(uint32(min(p.Period.Milliseconds(), math.MaxUint32)))
	}
	timer.Tick = func(now int64) wit.Results { return callTimer("Tick", p.Tick, now) }
	timer.Flush = func(now int64) wit.Results { return callTimer("Flush", p.Flush, now) }
	return nil
}

// callTimer calls the guest's function of this name, if it has one, and returns its results.
func callTimer(name string, call func(*Results) error, now int64) wit.Results {
	results := Results{Time: now}
	if call != nil {
		collectGarbageIfDue(0)
		if err := call(&results); err != nil {
			log.Write(log.LevelError, name+" failed: "+err.Error())
		}
	}
	return results.all
}
