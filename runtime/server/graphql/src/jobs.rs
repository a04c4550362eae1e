//! The queries and types for jobs, their tags and their users.
//!
//! A job's footprint is a summary with one statistic for each of a few chosen metrics, such as `flops_any_avg`. Staff
//! are the callers who see every job: administrators, support, and programs whose only role is `api`.
//!
//! A field that is always `Some` is an `Option` because the schema follows cc-backend (ClusterCockpit's web server), in
//! which the field may be null.

use async_graphql::{ComplexObject, Context, ID, Object, Result, SimpleObject};
use ccrt_jobs::{Job, JobFilter, JobResource, JobTag, Pagination, ServiceError, TextField};

use crate::filters::{JobFilterInput, OrderByInput, PageInput, page_cost, to_job_filter, to_job_order, to_pagination};
use crate::limits::{LOOKUP_COST, SCAN_COST};
use crate::request_state::{GraphQlRequestState, request_state};
use crate::scalars::{GraphQlAny, GraphQlJobState, GraphQlTime, parse_id};

/// The schema's queries for jobs, tags and users.
#[derive(Default)]
pub(crate) struct JobQueries;

#[Object]
impl JobQueries {
    /// The job with this id in the database, or null if the caller sees no such job.
    #[graphql(complexity = "100 + child_complexity")]
    async fn job(&self, context: &Context<'_>, id: ID) -> Result<Option<GraphQlJob>> {
        let GraphQlRequestState { service, principal, .. } = request_state(context)?;
        match service.job(principal, parse_id(&id)?) {
            Ok(job) => Ok(Some(job.into())),
            Err(ServiceError::Missing(_)) => Ok(None),
            Err(error) => Err(error.into()),
        }
    }

    /// A page of the jobs that the caller sees and that pass all filters.
    #[graphql(complexity = "SCAN_COST + page_cost(page, child_complexity)")]
    async fn jobs(
        &self,
        context: &Context<'_>,
        filter: Option<Vec<JobFilterInput>>,
        page: Option<PageInput>,
        order: Option<OrderByInput>,
    ) -> Result<JobResultList> {
        let GraphQlRequestState { service, principal, .. } = request_state(context)?;
        let filter = to_job_filter(filter)?;
        let Pagination { offset, limit } = to_pagination(page)?;
        let order = to_job_order(order)?;

        // One job more than the page holds tells whether there is a next page.
        let page_plus_one = Pagination { offset, limit: limit + 1 };
        let with_meta_data = false;
        let mut jobs = service.jobs(principal, &filter, &order, page_plus_one, with_meta_data)?;
        let has_next_page = jobs.len() as i64 > limit;
        jobs.truncate(limit as usize);

        // Counting passes over all matching jobs, so it happens only if the query selects the count.
        let is_count_selected = context.look_ahead().field("count").exists();
        let no_limit = i64::MAX;
        let count =
            if is_count_selected { Some(service.database.count_jobs(principal, &filter, no_limit)?) } else { None };

        Ok(JobResultList {
            items: jobs.into_iter().map(GraphQlJob::from).collect(),
            offset: Some(offset),
            limit: Some(limit),
            count,
            has_next_page: Some(has_next_page),
        })
    }

    /// The tags that the caller sees.
    #[graphql(complexity = "100 + child_complexity")]
    async fn tags(&self, context: &Context<'_>) -> Result<Vec<GraphQlTag>> {
        let GraphQlRequestState { service, principal, .. } = request_state(context)?;
        Ok(service.database.tags(principal)?.into_iter().map(GraphQlTag::from).collect())
    }

    /// The user with this name. Only staff learn of other users than themselves.
    #[graphql(complexity = "LOOKUP_COST + child_complexity")]
    async fn user(&self, context: &Context<'_>, username: String) -> Result<Option<GraphQlUser>> {
        find_user(context, &username)
    }

    /// For each subcluster, the number of nodes with a running job that the caller sees.
    #[graphql(complexity = "SCAN_COST")]
    async fn allocated_nodes(&self, context: &Context<'_>, cluster: String) -> Result<Vec<AllocatedNodeCount>> {
        let GraphQlRequestState { service, principal, .. } = request_state(context)?;
        let mut counts = Vec::new();
        for sub_cluster in &service.clusters.get(&cluster)?.sub_clusters {
            let running = JobFilter::running()
                .and_equals(TextField::Cluster, &cluster)
                .and_equals(TextField::SubCluster, &sub_cluster.name);
            let hosts = service.database.hosts_of_jobs(principal, &running)?;
            counts.push(AllocatedNodeCount { name: sub_cluster.name.clone(), count: hosts.len() });
        }
        Ok(counts)
    }
}

/// The number of nodes with a running job in one subcluster.
#[derive(SimpleObject)]
#[graphql(name = "Count")]
struct AllocatedNodeCount {
    /// The name of the subcluster.
    name: String,
    count: usize,
}

/// One page of a list of jobs.
#[derive(SimpleObject)]
struct JobResultList {
    items: Vec<GraphQlJob>,
    /// The number of jobs before this page.
    offset: Option<i64>,
    /// The greatest number of jobs on a page.
    limit: Option<i64>,
    /// The number of jobs on all pages together.
    count: Option<i64>,
    has_next_page: Option<bool>,
}

/// One run of a batch job.
#[derive(SimpleObject)]
#[graphql(name = "Job", complex)]
struct GraphQlJob {
    /// The job's id in the database.
    id: ID,
    /// The scheduler's id of the job.
    job_id: i64,
    user: String,
    project: String,
    cluster: String,
    sub_cluster: String,
    start_time: GraphQlTime,
    /// The seconds that the job has run.
    duration: i64,
    /// The seconds that the job may run.
    walltime: i64,
    num_nodes: u32,
    #[graphql(name = "numHWThreads")]
    num_hwthreads: u32,
    /// The number of accelerators.
    num_acc: u32,
    /// The energy that the job has used, in kWh.
    energy: f64,
    /// The number of hardware threads that the job uses on each core.
    #[graphql(name = "SMT")]
    smt: u32,
    /// The sharing of the job's nodes: `none`, `single_user` or `multi_user`.
    shared: String,
    partition: String,
    array_job_id: i64,
    /// The progress of archiving: 0 for disabled, 1 for running or waiting, 2 for failed, and 3 for archived.
    monitoring_status: u8,
    state: GraphQlJobState,
    tags: Vec<GraphQlTag>,
    resources: Vec<GraphQlResource>,
    footprint: Option<Vec<Option<FootprintValue>>>,
    energy_footprint: Option<Vec<Option<EnergyFootprintValue>>>,
}

impl From<Job> for GraphQlJob {
    fn from(job: Job) -> Self {
        let footprint = job.footprint.iter().map(|(key, &value)| FootprintValue::from_key(key, value));
        let energy_footprint =
            job.energy_footprint.into_iter().map(|(metric, value)| Some(EnergyFootprintValue::new(metric, value)));
        Self {
            id: job.id.into(),
            job_id: job.job_id,
            user: job.user,
            project: job.project,
            cluster: job.cluster,
            sub_cluster: job.sub_cluster,
            start_time: GraphQlTime(job.start_time),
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
            state: GraphQlJobState(job.state),
            tags: job.tags.into_iter().map(GraphQlTag::from).collect(),
            resources: job.resources.into_iter().map(GraphQlResource::from).collect(),
            footprint: Some(footprint.collect()),
            energy_footprint: Some(energy_footprint.collect()),
        }
    }
}

#[ComplexObject]
impl GraphQlJob {
    /// The jobs that have shared a node with this one, as far as the caller sees them.
    #[graphql(complexity = "10 * LOOKUP_COST + child_complexity")]
    async fn concurrent_jobs(&self, context: &Context<'_>) -> Result<Option<JobLinkResultList>> {
        let GraphQlRequestState { service, principal, .. } = request_state(context)?;
        let job = service.database.job(principal, parse_id(&self.id)?)?;
        let others = service.concurrent_jobs(principal, &job)?;

        let parameters: Vec<String> = others.iter().map(|other| format!("dbId={}", other.id)).collect();
        let items = others.iter().map(|other| JobLink { id: other.id.into(), job_id: other.job_id }).collect();
        Ok(Some(JobLinkResultList { list_query: Some(parameters.join("&")), items, count: Some(others.len()) }))
    }

    /// An object with the job's free texts, such as `jobName` and `jobScript`.
    #[graphql(complexity = "LOOKUP_COST")]
    async fn meta_data(&self, context: &Context<'_>) -> Result<Option<GraphQlAny>> {
        let GraphQlRequestState { service, principal, value_budget, .. } = request_state(context)?;
        let meta_data = service.database.job(principal, parse_id(&self.id)?)?.meta_data;

        // A script can be long, so text counts like the numbers that would take as much memory.
        value_budget.spend(meta_data.values().map(|text| text.len() / size_of::<f64>()).sum())?;
        Ok(Some(GraphQlAny(serde_json::to_value(meta_data)?)))
    }

    /// The account of the job's owner, or null if there is none that the caller may see.
    #[graphql(complexity = "LOOKUP_COST + child_complexity")]
    async fn user_data(&self, context: &Context<'_>) -> Result<Option<GraphQlUser>> {
        find_user(context, &self.user)
    }
}

/// The jobs that have shared a node with another job, each given by its ids.
#[derive(SimpleObject)]
struct JobLinkResultList {
    /// The query string of a URL that lists these jobs.
    list_query: Option<String>,
    items: Vec<JobLink>,
    count: Option<usize>,
}

/// The two ids of a job, with which a client can link to it.
#[derive(SimpleObject)]
struct JobLink {
    /// The job's id in the database.
    id: ID,
    /// The scheduler's id of the job.
    job_id: i64,
}

/// One statistic of one metric over a whole job, as an entry of the job's footprint.
#[derive(SimpleObject)]
struct FootprintValue {
    /// The name of the metric.
    name: String,
    /// The statistic: `avg`, `min` or `max`.
    stat: String,
    value: f64,
}

impl FootprintValue {
    /// Splits a key such as `flops_any_avg` at its last underscore. Returns `None` if the key has none.
    fn from_key(key: &str, value: f64) -> Option<Self> {
        let (name, stat) = key.rsplit_once('_')?;
        Some(Self { name: name.into(), stat: stat.into(), value })
    }
}

/// The part of a job's energy that one metric accounts for.
#[derive(SimpleObject)]
struct EnergyFootprintValue {
    /// The hardware that the metric's name suggests: `CPU`, `Core`, `Accelerator`, `Memory` or `Other`.
    hardware: String,
    metric: String,
    /// The energy in kWh.
    value: f64,
}

impl EnergyFootprintValue {
    fn new(metric: String, value: f64) -> Self {
        let hardware = if metric.contains("cpu") {
            "CPU"
        } else if metric.contains("core") {
            "Core"
        } else if metric.contains("acc") {
            "Accelerator"
        } else if metric.contains("mem") {
            "Memory"
        } else {
            "Other"
        };
        Self { hardware: hardware.into(), metric, value }
    }
}

/// The hardware threads and accelerators that a job has on one node.
#[derive(SimpleObject)]
#[graphql(name = "Resource")]
struct GraphQlResource {
    hostname: String,
    hwthreads: Option<Vec<u32>>,
    accelerators: Option<Vec<String>>,
    configuration: Option<String>,
}

impl From<JobResource> for GraphQlResource {
    fn from(resource: JobResource) -> Self {
        Self {
            hostname: resource.hostname,
            hwthreads: Some(resource.hwthreads),
            accelerators: Some(resource.accelerators),
            configuration: Some(resource.configuration),
        }
    }
}

/// A label that jobs can have.
#[derive(SimpleObject)]
#[graphql(name = "Tag")]
pub(crate) struct GraphQlTag {
    id: ID,
    #[graphql(name = "type")]
    kind: String,
    name: String,
    /// The scope that decides who sees the tag: `global`, `admin`, or the username for a private tag.
    scope: String,
}

impl From<JobTag> for GraphQlTag {
    fn from(tag: JobTag) -> Self {
        Self { id: tag.id.into(), kind: tag.kind, name: tag.name, scope: tag.scope }
    }
}

/// A user's account.
#[derive(SimpleObject)]
#[graphql(name = "User")]
pub(crate) struct GraphQlUser {
    username: String,
    /// The full name, which may be empty.
    pub(crate) name: String,
    email: String,
}

/// Returns a user, or `None` if there is no such user or the caller may not know of them.
pub(crate) fn find_user(context: &Context<'_>, username: &str) -> Result<Option<GraphQlUser>> {
    let GraphQlRequestState { accounts, principal, .. } = request_state(context)?;
    let user = accounts.user(principal, username)?;
    Ok(user.map(|user| GraphQlUser { username: user.username, name: user.name, email: user.email }))
}
