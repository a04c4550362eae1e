// Package ccrt is for writing guests for ccrt in Go.
//
// A guest's main package calls [Register] from its init function, and has an empty main. What it
// prints goes to the operator's log.
package ccrt

import (
	"encoding/json"
	"errors"
	"runtime"
	"runtime/debug"
	"runtime/metrics"

	"ccrt/bindings/ccrt_guest_lifecycle"
	lifecycle "ccrt/bindings/export_ccrt_guest_lifecycle"
	_ "ccrt/bindings/wit_exports" // The component's exports.

	witTypes "go.bytecodealliance.org/pkg/wit/types"
)

// Config is the module's configuration, as JSON.
type Config []byte

// Parse fills in settings, as [json.Unmarshal] does.
func (c Config) Parse(settings any) error {
	err := json.Unmarshal(c, settings)
	var wrongType *json.UnmarshalTypeError
	if errors.As(err, &wrongType) {
		return ConfigError{wrongType.Field, "expected " + wrongType.Type.String() + ", found " + wrongType.Value}
	}
	return err
}

// ConfigError refuses the configuration, and points the operator to one of its keys.
type ConfigError struct{ Key, Message string }

func (e ConfigError) Error() string { return e.Message }

// Register names the function that makes the guest from its configuration, or refuses that.
func Register[G Processor | Aggregator | Collector](start func(Config) (G, error)) {
	type problem = ccrt_guest_lifecycle.Problem
	lifecycle.Start = func(config string) witTypes.Result[[]problem, problem] {
		guest, err := start(Config(config))
		if err == nil {
			any(guest).(interface{ export() }).export()
			return witTypes.Ok[[]problem, problem](nil)
		}
		refusal := problem{Message: err.Error()}
		if at := (ConfigError{}); errors.As(err, &at) {
			refusal.Path = []string{at.Key}
		}
		return witTypes.Err[[]problem](refusal)
	}
}

// The host allocates in this guest's heap while it passes arguments, and a collection that began
// there would call out of the component, which traps. So the exports collect, and nothing else.
func init() { debug.SetGCPercent(-1) }

const leastHeapGrowth = 4 << 20

var (
	heapSize       = []metrics.Sample{{Name: "/memory/classes/heap/objects:bytes"}}
	nextCollection = uint64(leastHeapGrowth)
)

// collectIfDue looks at the heap before every 256th item of a call, from the first on.
func collectIfDue(item int) {
	if item%256 != 0 {
		return
	}
	if metrics.Read(heapSize); heapSize[0].Value.Uint64() >= nextCollection {
		runtime.GC()
		metrics.Read(heapSize)
		nextCollection = 2*heapSize[0].Value.Uint64() + leastHeapGrowth
	}
}
