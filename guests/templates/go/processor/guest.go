// Tags the metrics whose value is above a limit, and drops those named "debug".
package main

import "ccrt"

type settings struct {
	Limit float64 `json:"limit"`
}

func (s *settings) process(message *ccrt.View) error {
	if message.Name() == "debug" {
		message.Drop()
	} else if value := message.Value(); value.IsNumber() && value.Float() > s.Limit {
		message.SetTag("hot", "yes")
	}
	return nil
}

func init() {
	ccrt.Register(func(config ccrt.Config) (ccrt.Processor, error) {
		guest := &settings{Limit: 90}
		return ccrt.Processor{View: guest.process}, config.Parse(guest)
	})
}

func main() {}
