// Package export_ccrt_guest_messages is what the generated exports call. Package ccrt fills it in.
package export_ccrt_guest_messages

import (
	wit "ccrt/bindings/ccrt_guest_messages"
)

var (
	Process func([]wit.Message) []wit.Outcome
)
