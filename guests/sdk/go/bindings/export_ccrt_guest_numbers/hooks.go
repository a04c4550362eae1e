// Package export_ccrt_guest_numbers is what the generated exports call. Package ccrt fills it in.
package export_ccrt_guest_numbers

import (
	wit "ccrt/bindings/ccrt_guest_numbers"
)

var (
	Process func(wit.Columns) wit.Output
	Retire  func([]uint32)
)
