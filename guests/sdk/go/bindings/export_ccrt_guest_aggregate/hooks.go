// Package export_ccrt_guest_aggregate is what the generated exports call. Package ccrt fills it in.
package export_ccrt_guest_aggregate

import (
	wit "ccrt/bindings/ccrt_guest_aggregate"
)

var (
	Select    func([]wit.Candidate) []bool
	Aggregate func(wit.Interval, wit.Columns) wit.Results
	Retire    func([]uint32)
)
