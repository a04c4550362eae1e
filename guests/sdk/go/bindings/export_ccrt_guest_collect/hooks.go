// Package export_ccrt_guest_collect is what the generated exports call. Package ccrt fills it in.
package export_ccrt_guest_collect

import (
	wit "ccrt/bindings/ccrt_guest_collect"
)

var (
	Collect func(int64) wit.Round
)
