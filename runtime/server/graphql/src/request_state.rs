//! The state that all resolvers of one request share.
//!
//! A resolver is the function that answers one field of a GraphQL query.

use std::sync::Arc;

use async_graphql::Context;
use ccrt_accounts::{Accounts, Principal};
use ccrt_jobs::JobService;

use crate::limits::ReplyValueBudget;

/// The caller of one request, the services that answer it, and the size of its reply so far.
pub(crate) struct GraphQlRequestState {
    pub(crate) service: Arc<JobService>,
    pub(crate) accounts: Accounts,
    pub(crate) principal: Principal,
    pub(crate) value_budget: ReplyValueBudget,
}

/// Returns the state of the request that a resolver works for.
pub(crate) fn request_state<'a>(context: &Context<'a>) -> async_graphql::Result<&'a GraphQlRequestState> {
    context.data()
}
