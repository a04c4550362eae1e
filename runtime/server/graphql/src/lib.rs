//! The GraphQL API, with cc-backend's types and fields.
//!
//! Every resolver asks the job service as the caller's [`Principal`], so the rule of who sees what is
//! the one that the REST API has.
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
mod nodes;
mod scalars;
mod statistics;

use std::sync::Arc;

use async_graphql::{Context, EmptySubscription, MergedObject, Request, Schema};
use ccrt_accounts::{Accounts, Principal};
use ccrt_jobs::{JobService, ServiceError};

#[derive(MergedObject, Default)]
struct Query(clusters::Queries, jobs::Queries, metrics::Queries, nodes::Queries, statistics::Queries);

/// The schema, and its limits.
pub struct GraphQlApi(Schema<Query, mutations::Mutation, EmptySubscription>);

impl Default for GraphQlApi {
    fn default() -> Self {
        let builder = Schema::build(Query::default(), mutations::Mutation, EmptySubscription);
        Self(builder.limit_depth(limits::MAX_DEPTH).limit_complexity(limits::MAX_COST).limit_directives(8).finish())
    }
}

impl GraphQlApi {
    /// Answers a request's JSON. It blocks.
    pub fn execute(
        &self,
        service: Arc<JobService>,
        accounts: Accounts,
        viewer: Principal,
        request: &[u8],
    ) -> Result<impl serde::Serialize + use<>, ServiceError> {
        if request.len() > limits::MAX_REQUEST_BYTES {
            return Err(ServiceError::invalid("query", "a request may have 1 MiB"));
        }
        let request: Request = serde_json::from_slice(request)
            .map_err(|error| ServiceError::invalid("expected JSON with a query", error))?;
        Ok(match limits::check_size(&request.query) {
            Ok(()) => futures_executor::block_on(self.0.execute(request.data(Asker {
                service,
                accounts,
                viewer,
                values: Default::default(),
            }))),
            Err(refusal) => async_graphql::Response::from_errors(vec![refusal]),
        })
    }

    /// The schema, in GraphQL's own language.
    pub fn definition(&self) -> String {
        self.0.sdl()
    }
}

/// Who asks, and whom.
struct Asker {
    service: Arc<JobService>,
    accounts: Accounts,
    viewer: Principal,
    values: limits::Values,
}

fn asker<'a>(context: &Context<'a>) -> async_graphql::Result<&'a Asker> {
    context.data()
}

fn parse_id(id: &async_graphql::ID) -> Result<i64, ServiceError> {
    id.parse().map_err(|_| ServiceError::invalid("id", "expected a whole number"))
}

fn parse_ids(ids: &[async_graphql::ID]) -> Result<Vec<i64>, ServiceError> {
    ids.iter().map(parse_id).collect()
}

/// Converts each item of a list.
fn all<T, U: From<T>>(items: impl IntoIterator<Item = T>) -> Vec<U> {
    items.into_iter().map(U::from).collect()
}
