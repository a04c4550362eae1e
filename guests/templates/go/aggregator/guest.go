// Sums each interval's "power" as "power_total".
package main

import "ccrt"

type sum struct {
	total float64
	seen  bool
}

func (s *sum) selectSeries(series *ccrt.Series) func(ccrt.Sample) {
	if series.Name != "power" {
		return nil
	}
	return func(sample ccrt.Sample) { *s = sum{s.total + sample.Value.Float(), true} }
}

func (s *sum) finish(results *ccrt.Results, _ int64) {
	if s.seen {
		results.Metric("power_total", ccrt.Float(s.total), ccrt.Labels{"type": "node"}, nil)
	}
	*s = sum{}
}

func init() {
	ccrt.Register(func(ccrt.Config) (ccrt.Aggregator, error) {
		guest := &sum{}
		return ccrt.Aggregator{Select: guest.selectSeries, Finish: guest.finish}, nil
	})
}

func main() {}
