// Adds the event idle_gpu once, when a job has left one of its GPUs idle for some time.
//
// Configuration: {"minutes": 30, "notify": ["mail"]}, where notify names the sinks for the event. It needs
// "grants": {"tables": ["jobs"]}.
package main

import (
	"cmp"
	"fmt"
	"maps"

	"ccrt"
)

// maxIdlePercent is the highest nv_util that counts as idle.
const maxIdlePercent = 5

// idlePeriod is the time for which one GPU has been idle under one job.
type idlePeriod struct {
	jobID      string
	start      int64
	isReported bool
}

type watcher struct {
	Minutes          *float64 `json:"minutes"`
	Notify           []string `json:"notify"`
	idlePeriodsByGpu map[string]*idlePeriod
}

func plan(series *ccrt.Series) (ccrt.Decision, error) {
	if series.Name == "nv_util" {
		return ccrt.Messages, nil
	}
	return ccrt.Keep, nil
}

func (w *watcher) process(message ccrt.Message) ([]ccrt.Message, error) {
	gpu := message.Tags["type-id"]
	job, err := ccrt.Job("accelerator", gpu)
	percent := message.Fields["value"]
	if job == nil || !percent.IsNumber() || percent.Float() > maxIdlePercent {
		delete(w.idlePeriodsByGpu, gpu)
		return []ccrt.Message{message}, err
	}

	period := w.idlePeriodsByGpu[gpu]
	if period == nil || period.jobID != job["jobid"] {
		period = &idlePeriod{jobID: job["jobid"], start: message.Time}
		w.idlePeriodsByGpu[gpu] = period
	}
	minutes := float64(message.Time-period.start) / 60e9
	if period.isReported || minutes < *w.Minutes {
		return []ccrt.Message{message}, nil
	}

	period.isReported = true
	user := cmp.Or(job["user"], "an unknown user")
	text := fmt.Sprintf("job %s of %s has left GPU %s idle for %d minutes", period.jobID, user, gpu, int(minutes))
	tags := maps.Clone(message.Tags)
	tags["jobid"] = period.jobID
	return []ccrt.Message{message, ccrt.Event("idle_gpu", text, message.Time, tags).AddressedTo(w.Notify...)}, nil
}

func init() {
	ccrt.Register(func(config ccrt.Config) (ccrt.Processor, error) {
		guest := &watcher{idlePeriodsByGpu: map[string]*idlePeriod{}}
		err := config.Parse(guest)
		if err == nil && guest.Minutes == nil {
			err = ccrt.ConfigError{Key: "minutes", Message: "expected a number"}
		} else if err == nil && guest.Notify == nil {
			err = ccrt.ConfigError{Key: "notify", Message: "expected a list of sinks"}
		}
		return ccrt.Processor{Plan: plan, Message: guest.process}, err
	})
}

func main() {}
