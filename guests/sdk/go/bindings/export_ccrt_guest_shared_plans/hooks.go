// Package export_ccrt_guest_shared_plans is what the generated exports call. Package ccrt fills it in.
package export_ccrt_guest_shared_plans

import (
	wit "ccrt/bindings/ccrt_guest_shared_plans"

	witTypes "go.bytecodealliance.org/pkg/wit/types"
)

var (
	Declare func() witTypes.Option[wit.Dependencies]
)
