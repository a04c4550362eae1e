// Package export_ccrt_guest_samples is what the generated exports call. Package ccrt fills it in.
package export_ccrt_guest_samples

import (
	wit "ccrt/bindings/ccrt_guest_samples"
)

var (
	Process func(wit.Input) wit.Output
	Retire  func([]uint32)
)
