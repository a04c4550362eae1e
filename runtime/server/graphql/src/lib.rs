//! The GraphQL API, with the types and fields of cc-backend (ClusterCockpit's web server).
//!
//! [`GraphQlApi`] holds the schema and answers requests. Every resolver asks the job service as the caller's
//! [`Principal`], so GraphQL shows the same jobs as the REST API. Each field has a cost, and a request that would cost
//! too much is refused before it runs.
//!
//! The names in the schema are cc-backend's and must not change. A Rust type that is named differently, usually with
//! the prefix `GraphQl`, gives its schema's name in an attribute. Doc comments on those types and their fields are the
//! descriptions that clients see. Many fields are optional only because cc-backend's schema has them so.
//!
//! ```
//! assert!(ccrt_graphql::GraphQlApi::default().definition().contains("jobsStatistics"));
//! ```

mod clusters;
mod filters;
mod jobs;
mod limits;
mod metrics;
mod mutations;
mod node_metrics;
mod node_states;
mod nodes;
mod query_size;
mod request_state;
mod scalars;
mod statistics;
mod usage;

use std::sync::Arc;

use async_graphql::{EmptySubscription, MergedObject, Request, Response, Schema};
use ccrt_accounts::{Accounts, Principal};
use ccrt_jobs::{JobService, ServiceError};

use crate::limits::ReplyValueBudget;
use crate::mutations::GraphQlMutation;
use crate::request_state::GraphQlRequestState;

/// The queries for clusters, jobs, metrics, nodes and statistics.
#[derive(MergedObject, Default)]
#[graphql(name = "Query")]
struct GraphQlQuery(
    clusters::ClusterQueries,
    jobs::JobQueries,
    metrics::MetricQueries,
    nodes::NodeQueries,
    statistics::StatisticsQueries,
);

/// The server's GraphQL endpoint, which checks each request against the limits and answers it.
pub struct GraphQlApi {
    schema: Schema<GraphQlQuery, GraphQlMutation, EmptySubscription>,
}

impl Default for GraphQlApi {
    fn default() -> Self {
        let schema = Schema::build(GraphQlQuery::default(), GraphQlMutation, EmptySubscription)
            .limit_depth(limits::MAX_DEPTH)
            .limit_complexity(limits::MAX_COST)
            .limit_directives(limits::MAX_DIRECTIVES_PER_FIELD)
            .finish();
        Self { schema }
    }
}

impl GraphQlApi {
    /// Answers the JSON body of a request, and blocks until the reply is complete.
    ///
    /// The result is an error only if the body is too long or isn't a GraphQL request. Other errors are in the reply.
    pub fn execute(
        &self,
        service: Arc<JobService>,
        accounts: Accounts,
        principal: Principal,
        body: &[u8],
    ) -> Result<impl serde::Serialize + use<>, ServiceError> {
        if body.len() > limits::MAX_REQUEST_BYTES {
            return Err(ServiceError::invalid("query", "a request may have 1 MiB"));
        }
        let request: Request =
            serde_json::from_slice(body).map_err(|error| ServiceError::invalid("expected JSON with a query", error))?;
        if let Err(error) = query_size::check_query_size(&request.query) {
            return Ok(Response::from_errors(vec![error]));
        }

        let state = GraphQlRequestState { service, accounts, principal, value_budget: ReplyValueBudget::default() };
        Ok(futures_executor::block_on(self.schema.execute(request.data(state))))
    }

    /// Returns the schema in GraphQL's schema definition language.
    pub fn definition(&self) -> String {
        self.schema.sdl()
    }
}
