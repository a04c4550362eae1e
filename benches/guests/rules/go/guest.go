// Implements the rules that ../../README.md describes.
package main

import (
	"strings"

	"ccrt"
)

func rename(message *ccrt.View) error {
	if rest, found := strings.CutPrefix(message.Name(), "cpu_"); found {
		message.SetName(ccrt.Concat("processor_", rest))
	}
	return nil
}

func tag(message *ccrt.View) error {
	switch value := message.Value().Float(); {
	case value < 30:
		message.SetTag("level", "low")
	case value < 70:
		message.SetTag("level", "middle")
	default:
		message.SetTag("level", "high")
	}
	return nil
}

func two(message *ccrt.View) error {
	fraction := message.Copy()
	fraction.SetName(ccrt.Concat(message.Name(), "_fraction"))
	fraction.SetValue(ccrt.Float(message.Value().Float() / 100))
	return nil
}

type sample struct {
	value float64
	time  int64
}

// previousSamples has the latest sample of each series.
var previousSamples = map[uint64]*sample{}

func rate(message *ccrt.View) error {
	now := sample{message.Value().Float(), message.Time()}
	previous := previousSamples[message.SeriesHash()]
	if previous == nil {
		previous = &sample{time: now.time}
		previousSamples[message.SeriesHash()] = previous
	}
	if now.time > previous.time {
		message.SetName(ccrt.Concat(message.Name(), "_rate"))
		message.SetValue(ccrt.Float((now.value - previous.value) / (float64(now.time-previous.time) / 1e9)))
	} else {
		message.Drop()
	}
	*previous = now
	return nil
}

func init() {
	ccrt.Register(func(config ccrt.Config) (ccrt.Processor, error) {
		var settings struct{ Rule string }
		err := config.Parse(&settings)
		rules := map[string]func(*ccrt.View) error{"rename": rename, "tag": tag, "two": two, "rate": rate}
		return ccrt.Processor{View: rules[settings.Rule]}, err
	})
}

func main() {}
