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

// The host's types, which the WIT documents.
type (
	Hwthread = node.Hwthread
	Space    = files.Space
	Finished = commands.Finished
	Request  = http.Request
	Header   = http.Header
	Response = http.Response
)

// HostError is why a call of the host has no result. With [errors.Is], a missing grant is
// [fs.ErrPermission]; [fs.ErrNotExist] and [os.ErrDeadlineExceeded] work too.
type HostError struct{ wit capability.Error }

func (e HostError) Error() string { return e.wit.Message }

// Unwrap gives the standard library's error of the same kind.
func (e HostError) Unwrap() error {
	return map[capability.ErrorKind]error{
		capability.ErrorKindDenied:   fs.ErrPermission,
		capability.ErrorKindNotFound: fs.ErrNotExist,
		capability.ErrorKindTimedOut: os.ErrDeadlineExceeded,
	}[e.wit.Kind]
}

func granted[T any](result witTypes.Result[T, capability.Error]) (value T, err error) {
	if result.IsErr() {
		return value, HostError{result.Err()}
	}
	return result.Ok(), nil
}

// Hostname is the node's name, up to its first dot.
func Hostname() string { return node.Hostname() }

// Hwthreads are the node's online hardware threads.
func Hwthreads() []Hwthread { return node.Hwthreads() }

// Count adds to one of the guest's own counters.
func Count(name string, amount uint64) { log.Count(name, amount) }

// Load returns a value of the state, which survives restarts and upgrades.
func Load(key string) ([]byte, bool) {
	value := state.Get(key)
	return value.SomeOr(nil), value.IsSome()
}

// Store sets a value of the state, or with nil removes it.
func Store(key string, value []byte) error {
	if value == nil {
		state.Remove(key)
	} else if result := state.Set(key, value); result.IsErr() {
		return errors.New(result.Err())
	}
	return nil
}

// ReadFile reads a file in grants.files.
func ReadFile(path string) ([]byte, error) {
	collectIfDue(0)
	return granted(files.Read(path))
}

// ListFolder gives the names in a folder that lead to granted files.
func ListFolder(path string) ([]string, error) { return granted(files.ListFolder(path)) }

// Statfs gives the size of the file system at a path in grants.statfs.
func Statfs(path string) (Space, error) { return granted(files.Statfs(path)) }

// Run runs the command of this name in grants.commands.
func Run(name string) (Finished, error) { return granted(commands.Run(name)) }

// Send sends a request to an origin in grants.http.
func Send(request Request) (Response, error) { return granted(http.Send(request)) }

// Get sends a GET with no headers.
func Get(url string) (Response, error) { return Send(Request{Method: "GET", Url: url}) }

// Probe connects to a port in grants.tcp, and hangs up.
func Probe(host string, port uint16, timeout time.Duration) error {
	_, err := granted(tcp.Probe(host, port, witTypes.Some(uint32(timeout.Milliseconds()))))
	return err
}

// Latest gives the newest round of a native collector in grants.collectors.
func Latest(collector string) ([]Message, error) {
	round, err := granted(readings.Latest(collector))
	return each(round, fromMessage), err
}
