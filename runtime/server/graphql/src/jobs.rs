//! Jobs, their tags and their users.

use async_graphql::{ComplexObject, Context, ID, Object, Result, SimpleObject};
use ccrt_jobs::{self as jobs, JobFilter, Pagination, ServiceError, TextField};

use crate::filters::{JobFilterInput, OrderByInput, PageRequest, filter_of, order_of, page_cost, page_of};
use crate::limits::{LOOKUP, SCAN};
use crate::scalars::{Any, JobState, Time};
use crate::{Asker, all, asker, parse_id};

#[derive(Default)]
pub(crate) struct Queries;

#[Object(name = "JobQueries")]
impl Queries {
    #[graphql(complexity = "100 + child_complexity")]
    async fn job(&self, context: &Context<'_>, id: ID) -> Result<Option<Job>> {
        let Asker { service, viewer, .. } = asker(context)?;
        match service.job(viewer, parse_id(&id)?) {
            Err(ServiceError::Missing(_)) => Ok(None),
            found => Ok(Some(found?.into())),
        }
    }

    #[graphql(complexity = "SCAN + page_cost(page, child_complexity)")]
    async fn jobs(
        &self,
        context: &Context<'_>,
        filter: Option<Vec<JobFilterInput>>,
        page: Option<PageRequest>,
        order: Option<OrderByInput>,
    ) -> Result<JobResultList> {
        let Asker { service, viewer, .. } = asker(context)?;
        let filter = filter_of(filter)?;
        let Pagination { offset, limit } = page_of(page)?;
        let mut jobs =
            service.jobs(viewer, &filter, &order_of(order)?, Pagination { offset, limit: limit + 1 }, false)?;
        let has_next_page = Some(jobs.len() as i64 > limit);
        jobs.truncate(limit as usize);
        let is_counted = context.look_ahead().field("count").exists();
        let count = is_counted.then(|| service.database.count_jobs(viewer, &filter, i64::MAX)).transpose()?;
        Ok(JobResultList { items: all(jobs), offset: Some(offset), limit: Some(limit), count, has_next_page })
    }

    #[graphql(complexity = "100 + child_complexity")]
    async fn tags(&self, context: &Context<'_>) -> Result<Vec<Tag>> {
        let Asker { service, viewer, .. } = asker(context)?;
        Ok(all(service.database.tags(viewer)?))
    }

    /// Only staff learn of other users.
    #[graphql(complexity = "LOOKUP + child_complexity")]
    async fn user(&self, context: &Context<'_>, username: String) -> Result<Option<User>> {
        User::find(context, &username)
    }

    /// By subcluster, the nodes that the caller's running jobs are on.
    #[graphql(complexity = "SCAN")]
    async fn allocated_nodes(&self, context: &Context<'_>, cluster: String) -> Result<Vec<Count>> {
        let Asker { service, viewer, .. } = asker(context)?;
        let count = |part: &jobs::SubCluster| {
            let running =
                JobFilter::running().with(TextField::Cluster, &cluster).with(TextField::SubCluster, &part.name);
            Ok(Count { name: part.name.clone(), count: service.database.hosts_of_jobs(viewer, &running)?.len() })
        };
        service.clusters.get(&cluster)?.sub_clusters.iter().map(count).collect()
    }
}

#[derive(SimpleObject)]
struct Count {
    name: String,
    count: usize,
}

#[derive(SimpleObject)]
struct JobResultList {
    items: Vec<Job>,
    offset: Option<i64>,
    limit: Option<i64>,
    count: Option<i64>,
    has_next_page: Option<bool>,
}

#[derive(SimpleObject)]
#[graphql(complex)]
struct Job {
    id: ID,
    job_id: i64,
    user: String,
    project: String,
    cluster: String,
    sub_cluster: String,
    start_time: Time,
    duration: i64,
    walltime: i64,
    num_nodes: u32,
    #[graphql(name = "numHWThreads")]
    num_hwthreads: u32,
    num_acc: u32,
    energy: f64,
    #[graphql(name = "SMT")]
    smt: u32,
    shared: String,
    partition: String,
    array_job_id: i64,
    monitoring_status: u8,
    state: JobState,
    tags: Vec<Tag>,
    resources: Vec<Resource>,
    footprint: Option<Vec<Option<FootprintValue>>>,
    energy_footprint: Option<Vec<Option<EnergyFootprintValue>>>,
}

impl From<jobs::Job> for Job {
    fn from(job: jobs::Job) -> Self {
        let footprint = job.footprint.iter().map(|(key, &value)| {
            key.rsplit_once('_').map(|(name, stat)| FootprintValue { name: name.into(), stat: stat.into(), value })
        });
        Self {
            id: job.id.into(),
            job_id: job.job_id,
            footprint: Some(footprint.collect()),
            user: job.user,
            project: job.project,
            cluster: job.cluster,
            sub_cluster: job.sub_cluster,
            start_time: Time(job.start_time),
            duration: job.duration,
            walltime: job.walltime,
            num_nodes: job.num_nodes,
            num_hwthreads: job.num_hwthreads,
            num_acc: job.num_acc,
            energy: job.energy,
            smt: job.smt,
            shared: job.shared.to_string(),
            partition: job.partition,
            array_job_id: job.array_job_id,
            monitoring_status: job.monitoring_status,
            state: JobState(job.state),
            tags: all(job.tags),
            resources: all(job.resources),
            energy_footprint: Some(job.energy_footprint.into_iter().map(|part| Some(part.into())).collect()),
        }
    }
}

#[ComplexObject]
impl Job {
    /// Of the caller's jobs, those that have shared a node with it.
    #[graphql(complexity = "10 * LOOKUP + child_complexity")]
    async fn concurrent_jobs(&self, context: &Context<'_>) -> Result<Option<JobLinkResultList>> {
        let Asker { service, viewer, .. } = asker(context)?;
        let others = service.concurrent_jobs(viewer, &service.database.job(viewer, parse_id(&self.id)?)?)?;
        let list_query = others.iter().map(|job| format!("dbId={}", job.id)).collect::<Vec<_>>().join("&");
        let items: Vec<_> = others.iter().map(|job| JobLink { id: job.id.into(), job_id: job.job_id }).collect();
        Ok(Some(JobLinkResultList { list_query: Some(list_query), count: Some(items.len()), items }))
    }

    #[graphql(complexity = "LOOKUP")]
    async fn meta_data(&self, context: &Context<'_>) -> Result<Option<Any>> {
        let Asker { service, viewer, values, .. } = asker(context)?;
        let meta_data = service.database.job(viewer, parse_id(&self.id)?)?.meta_data;
        values.spend(meta_data.values().map(|text| text.len() / size_of::<f64>()).sum())?;
        Ok(Some(Any(serde_json::to_value(meta_data)?)))
    }

    #[graphql(complexity = "LOOKUP + child_complexity")]
    async fn user_data(&self, context: &Context<'_>) -> Result<Option<User>> {
        User::find(context, &self.user)
    }
}

#[derive(SimpleObject)]
struct JobLinkResultList {
    list_query: Option<String>,
    items: Vec<JobLink>,
    count: Option<usize>,
}

#[derive(SimpleObject)]
struct JobLink {
    id: ID,
    job_id: i64,
}

#[derive(SimpleObject)]
struct FootprintValue {
    name: String,
    stat: String,
    value: f64,
}

#[derive(SimpleObject)]
struct EnergyFootprintValue {
    hardware: String,
    metric: String,
    value: f64,
}

impl From<(String, f64)> for EnergyFootprintValue {
    fn from((metric, value): (String, f64)) -> Self {
        let kinds = [("cpu", "CPU"), ("core", "Core"), ("acc", "Accelerator"), ("mem", "Memory")];
        let hardware = kinds.into_iter().find(|kind| metric.contains(kind.0)).map_or("Other", |kind| kind.1);
        Self { hardware: hardware.into(), metric, value }
    }
}

#[derive(SimpleObject)]
struct Resource {
    hostname: String,
    hwthreads: Option<Vec<u32>>,
    accelerators: Option<Vec<String>>,
    configuration: Option<String>,
}

impl From<jobs::JobResource> for Resource {
    fn from(jobs::JobResource { hostname, hwthreads, accelerators, configuration }: jobs::JobResource) -> Self {
        Self {
            hostname,
            hwthreads: Some(hwthreads),
            accelerators: Some(accelerators),
            configuration: Some(configuration),
        }
    }
}

#[derive(SimpleObject)]
pub(crate) struct Tag {
    id: ID,
    #[graphql(name = "type")]
    kind: String,
    name: String,
    scope: String,
}

impl From<jobs::JobTag> for Tag {
    fn from(jobs::JobTag { id, kind, name, scope }: jobs::JobTag) -> Self {
        Self { id: id.into(), kind, name, scope }
    }
}

#[derive(SimpleObject)]
pub(crate) struct User {
    username: String,
    pub(crate) name: String,
    email: String,
}

impl User {
    pub(crate) fn find(context: &Context<'_>, username: &str) -> Result<Option<Self>> {
        let Asker { accounts, viewer, .. } = asker(context)?;
        Ok(accounts.user(viewer, username)?.map(|ccrt_accounts::User { username, name, email, .. }| Self {
            username,
            name,
            email,
        }))
    }
}
