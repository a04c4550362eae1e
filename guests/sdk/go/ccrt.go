// Package ccrt is for writing guests for ccrt in Go.
//
// A guest's main package calls [Register] from its init function, and has an empty main. What the
// guest prints goes to the operator's log.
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

// Error returns the message, without the key.
func (e ConfigError) Error() string { return e.Message }

// Register sets the function that makes the guest from its configuration. An error from that function
// refuses the configuration.
func Register[G Processor | Aggregator | Collector](start func(Config) (G, error)) {
	type problem = ccrt_guest_lifecycle.Problem
	lifecycle.Start = func(config string) witTypes.Result[[]problem, problem] {
		guest, err := start(Config(config))
		if err == nil {
			err = any(guest).(exporter).export()
		}
		if err != nil {
			return witTypes.Err[[]problem](toProblem(err))
		}
		return witTypes.Ok[[]problem, problem](nil)
	}
}

// exporter is implemented by each kind of guest.
type exporter interface {
	// export connects the guest's functions to the component's exports, or says why they don't fit together.
	export() error
}

// toProblem converts the error that refuses a configuration for the host.
func toProblem(err error) ccrt_guest_lifecycle.Problem {
	problem := ccrt_guest_lifecycle.Problem{Message: err.Error()}
	var configError ConfigError
	if errors.As(err, &configError) {
		problem.Path = []string{configError.Key}
	}
	return problem
}

// The host allocates in this guest's heap while it passes arguments, and a garbage collection
// that began there would call out of the component, which traps. So automatic collection is off, and
// the SDK collects from within its exports.
func init() { debug.SetGCPercent(-1) }

const (
	// minHeapGrowth is the least number of bytes by which the heap grows between two collections.
	minHeapGrowth = 4 << 20
	// itemsPerHeapCheck is the number of items of one call after which the heap is measured again.
	itemsPerHeapCheck = 256
)

var (
	heapSize = []metrics.Sample{{Name: "/memory/classes/heap/objects:bytes"}}
	// collectionThreshold is the size of the heap, in bytes, at which the next collection is due.
	collectionThreshold = uint64(minHeapGrowth)
)

// collectGarbageIfDue runs the garbage collector if the heap has grown enough. item is the index of the
// current item in its call, and only the first item and every itemsPerHeapCheck-th cause a check.
func collectGarbageIfDue(item int) {
	if item%itemsPerHeapCheck != 0 {
		return
	}
	metrics.Read(heapSize)
	if heapSize[0].Value.Uint64() >= collectionThreshold {
		runtime.GC()
		metrics.Read(heapSize)
		// The heap may double, apart from the cache. That can fill half of the guest's memory, so it allows
		// for garbage of only a quarter of its size.
		live := heapSize[0].Value.Uint64()
		cached := min(uint64(cache.size), live)
		collectionThreshold = live + (live - cached) + cached/4 + minHeapGrowth
	}
}
