// Package export_ccrt_guest_plan is what the generated exports call. Package ccrt fills it in.
package export_ccrt_guest_plan

import (
	wit "ccrt/bindings/ccrt_guest_plan"
)

var (
	Decide func([]wit.Candidate) []wit.Decision
)
