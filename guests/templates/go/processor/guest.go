// Tags the metrics whose value is above a limit, and drops those named "debug".
package main

import "ccrt"

type settings struct {
	Limit float64 `json:"limit"`
}

func (s *settings) message(message ccrt.Message) ([]ccrt.Message, error) {
	if message.Name == "debug" {
		return nil, nil
	}
	if value := message.Fields["value"]; value.IsNumber() && value.Float() > s.Limit {
		message.Tags["hot"] = "yes"
	}
	return []ccrt.Message{message}, nil
}

func init() {
	ccrt.Register(func(config ccrt.Config) (ccrt.Processor, error) {
		guest := &settings{Limit: 90}
		return ccrt.Processor{Message: guest.message}, config.Parse(guest)
	})
}

func main() {}
