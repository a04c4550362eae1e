// Package export_ccrt_guest_timer is what the generated exports call. Package ccrt fills it in.
package export_ccrt_guest_timer

import (
	wit "ccrt/bindings/ccrt_guest_timer"

	witTypes "go.bytecodealliance.org/pkg/wit/types"
)

var (
	PeriodMs func() witTypes.Option[uint32]
	Tick     func(time int64) wit.Outcome
	Flush    func(now int64) wit.Outcome
)
