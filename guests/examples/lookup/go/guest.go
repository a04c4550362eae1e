// Tags each message with its host's rack from the table "nodes", and drops those of hosts in maintenance.
//
// It needs "grants": {"tables": ["nodes"]}. The agent asks for a series' plan again when its row changes.
package main

import "ccrt"

const nodes ccrt.Table = "nodes"

func plan(series *ccrt.Series) (ccrt.Decision, error) {
	node, err := nodes.Get(series.Tags["hostname"])
	if node["state"] == "maintenance" {
		return ccrt.Drop, nil
	}
	if node["rack"] != "" {
		return ccrt.Rewrite(ccrt.Changes{Tags: ccrt.Labels{"rack": node["rack"]}}), nil
	}
	return ccrt.Keep, err
}

func init() {
	ccrt.Register(func(ccrt.Config) (ccrt.Processor, error) { return ccrt.Processor{Plan: plan}, nil })
}

func main() {}
