// Reports the node's uptime. It needs the grant {"files": ["/proc/uptime"]}.
package main

import (
	"fmt"

	"ccrt"
)

func collect(results *ccrt.Results) error {
	text, err := ccrt.ReadFile("/proc/uptime")
	if err != nil {
		return err
	}
	var seconds float64
	if _, err := fmt.Sscan(string(text), &seconds); err != nil {
		return err
	}
	results.Metric("uptime", ccrt.Float(seconds), ccrt.Labels{"type": "node"}, ccrt.Labels{"unit": "s"})
	return nil
}

func init() {
	ccrt.Register(func(ccrt.Config) (ccrt.Collector, error) { return ccrt.Collector{Collect: collect}, nil })
}

func main() {}
