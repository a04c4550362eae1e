// Implements the processor that ../README.md describes.
package main

import (
	"strings"

	"ccrt"
)

// parity is the guest, and also its configuration.
type parity struct {
	Site string `json:"site"`
}

// rateOf returns the decision that keeps each sample of a counter, and adds its rate per second.
func rateOf(series *ccrt.Series) (ccrt.Decision, error) {
	rate, err := series.Derive(ccrt.Changes{Name: series.Name + "_rate", Meta: ccrt.Labels{"unit": "B/s"}, Type: ccrt.FloatType})
	var previous ccrt.Sample
	return ccrt.Numbers(func(sample ccrt.Sample, output *ccrt.Output) error {
		output.Keep(sample.Value)
		now := sample.Value
		before := previous.Value
		grew := now.Uint() >= before.Uint()
		increase := now.Uint() - before.Uint()
		if now.Type == ccrt.IntType {
			grew = now.Int() >= before.Int()
			increase = uint64(now.Int() - before.Int())
		}
		if before.IsNumber() && grew && sample.Time > previous.Time {
			seconds := float64(uint64(sample.Time-previous.Time)) / 1e9
			output.Push(rate, ccrt.Float(float64(increase)/seconds))
		}
		previous = sample
		return nil
	}), err
}

func (p *parity) plan(series *ccrt.Series) (ccrt.Decision, error) {
	switch name := series.Name; {
	case series.Tags["stype-id"] == "lo":
		return ccrt.Drop, nil
	case strings.HasPrefix(name, "mem_"):
		changes := ccrt.Changes{Name: "node_" + name, Tags: ccrt.Labels{"site": p.Site, "unit": ""}, Meta: ccrt.Labels{"unit": "MB"}}
		return ccrt.Rescale(changes, 1, 1000), nil
	case strings.HasPrefix(name, "net_") && (series.NumberType == ccrt.IntType || series.NumberType == ccrt.UintType):
		return rateOf(series)
	case strings.HasPrefix(name, "load_"):
		return ccrt.Keep, nil
	}
	return ccrt.Messages, nil
}

func (p *parity) message(message ccrt.Message) (metrics []ccrt.Message, _ error) {
	message.Tags["site"] = p.Site
	for _, key := range message.Keys() {
		metric := message
		metric.Name = message.Name + "_" + key
		metric.Fields = map[string]ccrt.Value{"value": message.Fields[key]}
		metrics = append(metrics, metric)
	}
	return metrics, nil
}

func init() {
	ccrt.Register(func(config ccrt.Config) (ccrt.Processor, error) {
		guest := &parity{Site: "s1"}
		err := config.Parse(guest)
		if guest.Site == "" {
			err = ccrt.ConfigError{Key: "site", Message: "the site is empty"}
		}
		return ccrt.Processor{Plan: guest.plan, Message: guest.message}, err
	})
}

func main() {}
