//! Tags each message with its host's `rack` from the table `nodes`, and drops those of hosts in maintenance.
//!
//! It needs `"grants": {"tables": ["nodes"]}`. The agent asks for a series' plan again when its row changes.

use ccrt_guest::{Candidate, Config, Decision, Edit, Guest, Plan, Problem, tables};

/// The processor, which has no settings.
pub struct NodeLookup;

impl Guest for NodeLookup {
    fn start(_: &mut Config) -> Result<Self, Problem> {
        Ok(Self)
    }
}

impl Plan for NodeLookup {
    type State = ();

    fn plan(&mut self, series: &Candidate) -> Decision {
        let node = match tables::get("nodes", series.tag("hostname").unwrap_or_default()) {
            Ok(Some(node)) => node,
            Ok(None) => return Decision::Keep,
            Err(error) => return Decision::Failed(error.message),
        };
        if node.cell("state") == Some("maintenance") {
            return Decision::Drop;
        }
        match node.cell("rack") {
            Some(rack) => Decision::Rewrite(vec![Edit::tag("rack", rack)], None),
            None => Decision::Keep,
        }
    }
}

ccrt_guest::export!(NodeLookup: Plan);
