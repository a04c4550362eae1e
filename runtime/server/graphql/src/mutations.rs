//! The mutations, which change tags and the caller's settings.

use async_graphql::{Context, ID, Object, Result};
use ccrt_jobs::JobTag;

use crate::jobs::GraphQlTag;
use crate::limits::SCAN_COST;
use crate::request_state::{GraphQlRequestState, request_state};
use crate::scalars::{parse_id, parse_ids};

/// The root of the schema's mutations.
pub(crate) struct GraphQlMutation;

#[Object(name = "Mutation")]
impl GraphQlMutation {
    /// Creates a tag unless it exists, and returns it.
    #[graphql(complexity = "SCAN_COST")]
    async fn create_tag(
        &self,
        context: &Context<'_>,
        #[graphql(name = "type")] kind: String,
        name: String,
        scope: String,
    ) -> Result<GraphQlTag> {
        let GraphQlRequestState { service, principal, .. } = request_state(context)?;
        // The id 0 is a placeholder. The database assigns the real one.
        let tag = service.database.create_tag(principal, JobTag { id: 0, kind, name, scope })?;
        Ok(tag.into())
    }

    /// Deletes a tag from every job, and returns its id.
    #[graphql(complexity = "SCAN_COST")]
    async fn delete_tag(&self, context: &Context<'_>, id: ID) -> Result<ID> {
        delete_tags(context, &[parse_id(&id)?])?;
        Ok(id)
    }

    /// Gives tags to a job, and returns the tags that the job has then.
    #[graphql(complexity = "SCAN_COST")]
    async fn add_tags_to_job(&self, context: &Context<'_>, job: ID, tag_ids: Vec<ID>) -> Result<Vec<GraphQlTag>> {
        let GraphQlRequestState { service, principal, .. } = request_state(context)?;
        let job = parse_id(&job)?;
        let tags = service.database.tags_by_id(principal, &parse_ids(&tag_ids)?)?;
        service.database.add_tags(principal, job, &tags)?;
        tags_of_job(context, job)
    }

    /// Takes tags from a job, and returns the tags that the job has then.
    #[graphql(complexity = "SCAN_COST")]
    async fn remove_tags_from_job(&self, context: &Context<'_>, job: ID, tag_ids: Vec<ID>) -> Result<Vec<GraphQlTag>> {
        let GraphQlRequestState { service, principal, .. } = request_state(context)?;
        let job = parse_id(&job)?;
        let tags = service.database.tags_by_id(principal, &parse_ids(&tag_ids)?)?;
        service.database.remove_tags(principal, job, &tags)?;
        tags_of_job(context, job)
    }

    /// Deletes tags from every job, and returns their ids.
    #[graphql(complexity = "SCAN_COST")]
    async fn remove_tag_from_list(&self, context: &Context<'_>, tag_ids: Vec<ID>) -> Result<Vec<i64>> {
        let ids = parse_ids(&tag_ids)?;
        delete_tags(context, &ids)?;
        Ok(ids)
    }

    /// Stores one of the caller's settings. The result is always null.
    #[graphql(complexity = "SCAN_COST")]
    async fn update_configuration(&self, context: &Context<'_>, name: String, value: String) -> Result<Option<String>> {
        let GraphQlRequestState { accounts, principal, .. } = request_state(context)?;
        accounts.set_setting(&principal.name, &name, &value)?;
        Ok(None)
    }
}

fn tags_of_job(context: &Context<'_>, id: i64) -> Result<Vec<GraphQlTag>> {
    let GraphQlRequestState { service, principal, .. } = request_state(context)?;
    let job = service.database.job(principal, id)?;
    Ok(job.tags.into_iter().map(GraphQlTag::from).collect())
}

fn delete_tags(context: &Context<'_>, ids: &[i64]) -> Result<()> {
    let GraphQlRequestState { service, principal, .. } = request_state(context)?;
    let tags = service.database.tags_by_id(principal, ids)?;
    service.database.delete_tags(principal, &tags)?;
    Ok(())
}
