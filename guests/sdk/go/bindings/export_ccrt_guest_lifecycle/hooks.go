// Package export_ccrt_guest_lifecycle is what the generated exports call. Package ccrt fills it in.
package export_ccrt_guest_lifecycle

import (
	wit "ccrt/bindings/ccrt_guest_lifecycle"

	witTypes "go.bytecodealliance.org/pkg/wit/types"
)

var (
	Start func(string) witTypes.Result[[]wit.Problem, wit.Problem]
)
