// Implements the rule "rate" of ../../README.md with a plan and a handler.
package main

import "ccrt"

func plan(series *ccrt.Series) (ccrt.Decision, error) {
	rate, err := series.Derive(ccrt.Changes{Name: series.Name + "_rate", Type: ccrt.FloatType})
	var previous ccrt.Sample
	return ccrt.Numbers(func(sample ccrt.Sample, output *ccrt.Output) error {
		if previous.Value.IsNumber() && sample.Time > previous.Time {
			seconds := float64(sample.Time-previous.Time) / 1e9
			output.Push(rate, ccrt.Float((sample.Value.Float()-previous.Value.Float())/seconds))
		}
		previous = sample
		return nil
	}), err
}

func init() {
	ccrt.Register(func(ccrt.Config) (ccrt.Processor, error) { return ccrt.Processor{Plan: plan}, nil })
}

func main() {}
