// Adds job_energy each minute: the joules that each job has used on this node since the previous such message.
//
// Configuration: {"metrics": ["nv_power_usage"]}, which are in watts and must not include each other. It needs
// "grants": {"tables": ["jobs"]}. The sum of a job's messages is its energy, also across reloads.
package main

import (
	"maps"
	"slices"
	"time"

	"ccrt"
)

// maxGapSeconds is the longest time between two samples for which the power is taken as known.
const maxGapSeconds = 300

type jobEnergy struct {
	Metrics []string `json:"metrics"`
	// joulesByJob is the energy that no message has told yet.
	joulesByJob map[string]float64
}

func (e *jobEnergy) plan(series *ccrt.Series) (ccrt.Decision, error) {
	if !slices.Contains(e.Metrics, series.Name) || series.NumberType == 0 {
		return ccrt.Keep, nil
	}
	job, err := ccrt.Job(series.Tags["type"], series.Tags["type-id"])
	jobID := job["jobid"]
	if jobID == "" {
		return ccrt.Keep, err
	}

	// The handler and this sample end when the series' part of the node goes to another job.
	var previous ccrt.Sample
	return ccrt.Numbers(func(sample ccrt.Sample, output *ccrt.Output) error {
		output.Keep(sample.Value)
		if previous.Value.IsNumber() {
			seconds := float64(sample.Time-previous.Time) / 1e9
			if seconds <= 0 {
				return nil
			}
			if seconds <= maxGapSeconds {
				e.joulesByJob[jobID] += (sample.Value.Float() + previous.Value.Float()) / 2 * seconds
			}
		}
		previous = sample
		return nil
	}), nil
}

func (e *jobEnergy) report(results *ccrt.Results) error {
	for _, jobID := range slices.Sorted(maps.Keys(e.joulesByJob)) {
		tags := ccrt.Labels{"hostname": ccrt.Hostname(), "jobid": jobID}
		results.Metric("job_energy", ccrt.Float(e.joulesByJob[jobID]), tags, ccrt.Labels{"unit": "J"})
	}
	clear(e.joulesByJob)
	return nil
}

func init() {
	ccrt.Register(func(config ccrt.Config) (ccrt.Processor, error) {
		guest := &jobEnergy{joulesByJob: map[string]float64{}}
		err := config.Parse(guest)
		if err == nil && guest.Metrics == nil {
			err = ccrt.ConfigError{Key: "metrics", Message: "expected a list of metrics in watts"}
		}
		return ccrt.Processor{Plan: guest.plan, Period: time.Minute, Tick: guest.report, Flush: guest.report}, err
	})
}

func main() {}
