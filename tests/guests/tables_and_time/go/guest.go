// Implements the processor that ../README.md describes.
package main

import (
	"errors"
	"strings"
	"time"

	"ccrt"
)

var (
	ticks      int64
	tickSeries ccrt.Target
)

func process(message ccrt.Message) ([]ccrt.Message, error) {
	switch message.Name {
	case "describe":
		table := ccrt.Table(message.Tags["table"])
		keys, keysErr := table.Keys()
		columns, columnsErr := table.ColumnNames()
		event := ccrt.Event("table", strings.Join(append(keys, columns...), " "), message.Time, nil)
		return []ccrt.Message{event.AddressedTo("a", "b")}, errors.Join(keysErr, columnsErr)
	case "publish":
		ccrt.SaveSoon()
		return nil, ccrt.Table("out").Publish(map[string]ccrt.Labels{"n01": message.Tags})
	}
	job, err := ccrt.Job(message.Tags["type"], message.Tags["type-id"])
	if job != nil {
		message.Tags["jobid"] = job["jobid"]
	}
	return []ccrt.Message{message}, err
}

func tick(results *ccrt.Results) (err error) {
	ticks++
	ccrt.Count("ticks", 1)
	results.SampleAt(tickSeries, ccrt.Int(ticks), results.Time-1e9)
	if ticks == 2 {
		_, err = ccrt.Table("not_granted").Get("key")
	}
	return err
}

func flush(results *ccrt.Results) error {
	results.Metric("flushed", ccrt.Bool(true), nil, nil)
	return nil
}

func init() {
	ccrt.Register(func(ccrt.Config) (_ ccrt.Processor, err error) {
		tickSeries, err = ccrt.Declare("tick", ccrt.IntType, nil, nil)
		return ccrt.Processor{Message: process, Period: 10 * time.Second, Tick: tick, Flush: flush}, err
	})
}

func main() {}
