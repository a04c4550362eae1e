//! Changes to tags and settings.

use async_graphql::{Context, ID, Object, Result};
use ccrt_accounts::Principal;
use ccrt_jobs::{self as jobs, JobDatabase};

use crate::jobs::Tag;
use crate::limits::SCAN;
use crate::{Asker, all, asker, parse_id, parse_ids};

pub(crate) struct Mutation;

type Change = fn(&JobDatabase, &Principal, i64, &[jobs::JobTag]) -> jobs::Result<()>;

/// Returns the job's tags afterwards.
fn retag(context: &Context<'_>, job: &ID, tags: &[ID], change: Change) -> Result<Vec<Tag>> {
    let Asker { service, viewer, .. } = asker(context)?;
    let job = parse_id(job)?;
    change(&service.database, viewer, job, &service.database.tags_by_id(viewer, &parse_ids(tags)?)?)?;
    Ok(all(service.database.job(viewer, job)?.tags))
}

fn delete(context: &Context<'_>, tags: &[ID]) -> Result<Vec<i64>> {
    let Asker { service, viewer, .. } = asker(context)?;
    let ids = parse_ids(tags)?;
    service.database.delete_tags(viewer, &service.database.tags_by_id(viewer, &ids)?)?;
    Ok(ids)
}

#[Object]
impl Mutation {
    #[graphql(complexity = "SCAN")]
    async fn create_tag(
        &self,
        context: &Context<'_>,
        #[graphql(name = "type")] kind: String,
        name: String,
        scope: String,
    ) -> Result<Tag> {
        let Asker { service, viewer, .. } = asker(context)?;
        Ok(service.database.create_tag(viewer, jobs::JobTag { id: 0, kind, name, scope })?.into())
    }

    #[graphql(complexity = "SCAN")]
    async fn delete_tag(&self, context: &Context<'_>, id: ID) -> Result<ID> {
        delete(context, std::slice::from_ref(&id)).map(|_| id)
    }

    #[graphql(complexity = "SCAN")]
    async fn add_tags_to_job(&self, context: &Context<'_>, job: ID, tag_ids: Vec<ID>) -> Result<Vec<Tag>> {
        retag(context, &job, &tag_ids, JobDatabase::add_tags)
    }

    #[graphql(complexity = "SCAN")]
    async fn remove_tags_from_job(&self, context: &Context<'_>, job: ID, tag_ids: Vec<ID>) -> Result<Vec<Tag>> {
        retag(context, &job, &tag_ids, JobDatabase::remove_tags)
    }

    #[graphql(complexity = "SCAN")]
    async fn remove_tag_from_list(&self, context: &Context<'_>, tag_ids: Vec<ID>) -> Result<Vec<i64>> {
        delete(context, &tag_ids)
    }

    #[graphql(complexity = "SCAN")]
    async fn update_configuration(&self, context: &Context<'_>, name: String, value: String) -> Result<Option<String>> {
        let Asker { accounts, viewer, .. } = asker(context)?;
        Ok(accounts.set_setting(&viewer.name, &name, &value).map(|()| None)?)
    }
}
