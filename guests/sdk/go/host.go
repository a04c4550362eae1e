package ccrt

import (
	"errors"
	"io/fs"
	"os"
	"time"

	capability "ccrt/bindings/ccrt_guest_capability"
	commands "ccrt/bindings/ccrt_guest_commands"
	files "ccrt/bindings/ccrt_guest_files"
	http "ccrt/bindings/ccrt_guest_http"
	log "ccrt/bindings/ccrt_guest_log"
	node "ccrt/bindings/ccrt_guest_node"
	readings "ccrt/bindings/ccrt_guest_readings"
	state "ccrt/bindings/ccrt_guest_state"
	tcp "ccrt/bindings/ccrt_guest_tcp"

	witTypes "go.bytecodealliance.org/pkg/wit/types"
)

// These are the host's types, which the WIT documents.
type (
	Hwthread = node.Hwthread
	Space    = files.Space
	Finished = commands.Finished
	Request  = http.Request
	Header   = http.Header
	Response = http.Response
)

// HostError is the reason why a call to the host failed. With [errors.Is], a missing grant is
// [fs.ErrPermission]; [fs.ErrNotExist] and [os.ErrDeadlineExceeded] work too.
type HostError struct{ wit capability.Error }

// Error returns the host's message.
func (e HostError) Error() string { return e.wit.Message }

// Unwrap returns the standard library's error of the same kind, or nil if there is none.
func (e HostError) Unwrap() error {
	switch e.wit.Kind {
	case capability.ErrorKindDenied:
		return fs.ErrPermission
	case capability.ErrorKindNotFound:
		return fs.ErrNotExist
	case capability.ErrorKindTimedOut:
		return os.ErrDeadlineExceeded
	}
	return nil
}

// fromResult converts the result of a call to the host to a value and a [HostError].
func fromResult[T any](result witTypes.Result[T, capability.Error]) (value T, err error) {
	if result.IsErr() {
		return value, HostError{result.Err()}
	}
	return result.Ok(), nil
}

// Hostname returns the node's name, up to its first dot.
func Hostname() string { return node.Hostname() }

// Hwthreads returns the node's online hardware threads.
func Hwthreads() []Hwthread { return node.Hwthreads() }

// Count adds to one of the guest's own counters.
func Count(name string, amount uint64) { log.Count(name, amount) }

// Load returns the value under key in the guest's state, and whether there is one. The state survives
// restarts and upgrades.
func Load(key string) ([]byte, bool) {
	value := state.Get(key)
	return value.SomeOr(nil), value.IsSome()
}

// Store sets the value under key in the guest's state. A nil value removes the key.
func Store(key string, value []byte) error {
	if value == nil {
		state.Remove(key)
		return nil
	}
	if result := state.Set(key, value); result.IsErr() {
		return errors.New(result.Err())
	}
	return nil
}

// SaveSoon has the changes to the state written when the current call ends, for what a crash must not undo.
func SaveSoon() { state.SaveSoon() }

// ReadFile reads a file in grants.files.
func ReadFile(path string) ([]byte, error) {
	collectGarbageIfDue(0)
	return fromResult(files.Read(path))
}

// ListFolder returns the names in a folder that lead to granted files.
func ListFolder(path string) ([]string, error) { return fromResult(files.ListFolder(path)) }

// Statfs returns the size of the file system at a path in grants.statfs.
func Statfs(path string) (Space, error) { return fromResult(files.Statfs(path)) }

// Run runs the command of this name in grants.commands.
func Run(name string) (Finished, error) { return fromResult(commands.Run(name)) }

// Send sends a request to an origin in grants.http.
func Send(request Request) (Response, error) { return fromResult(http.Send(request)) }

// Get sends a GET with no headers.
func Get(url string) (Response, error) { return Send(Request{Method: "GET", Url: url}) }

// Probe connects to a port in grants.tcp, and hangs up.
func Probe(host string, port uint16, timeout time.Duration) error {
	_, err := fromResult(tcp.Probe(host, port, witTypes.Some(uint32(timeout.Milliseconds()))))
	return err
}

// Latest returns the newest round of a native collector in grants.collectors.
func Latest(collector string) ([]Message, error) {
	round, err := fromResult(readings.Latest(collector))
	return convertAll(round, fromMessage), err
}
