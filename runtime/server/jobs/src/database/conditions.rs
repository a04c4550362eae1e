//! Translates a principal and a [`JobFilter`] into SQL. Every query for jobs starts here.
//!
//! A *principal* is the user or program on whose behalf the server acts. *Staff* are the principals who may see all
//! jobs. A job's *footprint* is one statistic for each of a few metrics, by which jobs are sorted and filtered.

use ccrt_accounts::Principal;
use ccrt_database::{Result, ServiceError, SqlBuilder};

use crate::access::{sees_only_own_jobs, visible_job_condition, visible_tag_condition};
use crate::filter::{JobCondition, JobFilter, JobOrder, NumberField, SparedTags, TextField, TextMatch};
use crate::model::JobState;

const MAX_CONDITIONS: usize = 100;

/// The expression for a job's duration. The column is 0 while the job runs.
pub(super) const DURATION: &str = "iif(job.state = 'running', max(unixepoch() - job.start_time, 0), job.duration)";

/// A metric that only staff may see on one cluster. Queries keep other users from filtering or sorting jobs by it.
pub(super) struct RestrictedMetric {
    pub(super) cluster: String,
    pub(super) metric: String,
}

/// The caller of a query for jobs, and the metrics hidden from them. The SQL is built to reveal only what they may see.
#[derive(Clone, Copy)]
pub(super) struct JobVisibility<'a> {
    pub(super) principal: &'a Principal,
    /// The metrics whose footprints read as null, so that filtering or sorting by them reveals nothing.
    pub(super) hidden_metrics: &'a [RestrictedMetric],
}

/// Returns the `FROM` and `WHERE` clauses for the jobs that the principal sees and the filter passes.
pub(super) fn from_visible_jobs(visibility: JobVisibility<'_>, filter: &JobFilter) -> Result<SqlBuilder> {
    let is_by_start = false;
    let from = SqlBuilder::new(" FROM job ").push(index_hint(visibility.principal, filter, is_by_start));
    append_where(from, visibility, &filter.0)
}

/// Returns the clauses of [`from_visible_jobs`] with `ORDER BY`. The database id breaks ties.
pub(super) fn from_sorted_jobs(
    visibility: JobVisibility<'_>,
    filter: &JobFilter,
    order: &JobOrder,
) -> Result<SqlBuilder> {
    let direction = if order.is_ascending { " ASC" } else { " DESC" };
    let is_by_start = order.field == NumberField::StartTime;

    // The jobs of one host or one tag are in an index in the order of their starts, so such a list needs no sort.
    if is_by_start && !selects_by_id(filter) && !selects_running_jobs(filter) {
        for (index, condition) in filter.0.iter().enumerate() {
            let Some(members) = select_host_or_tag_members(condition, visibility.principal) else { continue };
            let mut other_conditions = filter.0.clone();
            other_conditions.remove(index);

            let from = SqlBuilder::new(" FROM (").append(members).push(") CROSS JOIN job ON job.id = member");
            let jobs = append_where(from, visibility, &other_conditions)?;
            return Ok(jobs.push(" ORDER BY began").push(direction).push(", member").push(direction));
        }
    }

    let from = SqlBuilder::new(" FROM job ").push(index_hint(visibility.principal, filter, is_by_start));
    let jobs = append_where(from, visibility, &filter.0)?;
    let sort_key = number_expression(&order.field, visibility)?;
    let nulls = if matches!(order.field, NumberField::Footprint(_)) { " NULLS LAST" } else { "" };
    Ok(jobs.push(" ORDER BY ").append(sort_key).push(direction).push(nulls).push(", job.id").push(direction))
}

fn append_where(from: SqlBuilder, visibility: JobVisibility<'_>, conditions: &[JobCondition]) -> Result<SqlBuilder> {
    if conditions.len() > MAX_CONDITIONS {
        return Err(ServiceError::invalid("filter", format!("it may have {MAX_CONDITIONS} conditions")));
    }
    let mut sql = from.push(" WHERE ").append(visible_job_condition(visibility.principal));
    for condition in conditions {
        sql = sql.push(" AND ").append(condition_sql(condition, visibility)?);
    }
    Ok(sql)
}

/// Returns a query for the id (`member`) and start (`began`) of each job on one host or with one tag.
///
/// Returns `None` unless the condition names exactly one host or one tag.
fn select_host_or_tag_members(condition: &JobCondition, principal: &Principal) -> Option<SqlBuilder> {
    let select = SqlBuilder::new("SELECT job AS member, began FROM ");
    match condition {
        JobCondition::Text(TextField::Host, host @ TextMatch::Is(_)) => {
            Some(select.push("job_host WHERE ").append(column_matches("host", host)))
        }
        JobCondition::Tags(ids) if ids.len() == 1 => {
            let visible_tag = SqlBuilder::new("SELECT id FROM tag WHERE ")
                .append(SqlBuilder::is_in("id", ids))
                .push(" AND ")
                .append(visible_tag_condition(principal));
            Some(select.push("job_tag WHERE tag = (").append(visible_tag).push(")"))
        }
        _ => None,
    }
}

/// Returns whether the filter narrows the jobs by the database's id or the scheduler's.
fn selects_by_id(filter: &JobFilter) -> bool {
    let bounds_an_id = filter.0.iter().any(|condition| {
        matches!(condition, JobCondition::Ids(_) | JobCondition::AtLeast(NumberField::JobId | NumberField::Id, _))
    });
    bounds_an_id || filter.exact_value(TextField::JobId).is_some()
}

fn selects_running_jobs(filter: &JobFilter) -> bool {
    filter.0.contains(&JobCondition::States(vec![JobState::Running]))
}

/// Returns the clause that chooses an index of the table `job`. An empty string leaves the choice to SQLite.
///
/// SQLite can't know that few jobs run and most are completed, so it would often choose badly.
/// `is_by_start` is true if the query sorts the jobs by their start.
fn index_hint(principal: &Principal, filter: &JobFilter, is_by_start: bool) -> &'static str {
    let is_exact = |field| filter.exact_value(field).is_some();
    let selects_tags = filter.0.iter().any(|condition| matches!(condition, JobCondition::Tags(_)));
    let selects_rare_state = filter.0.iter().any(|condition| match condition {
        JobCondition::States(states) => states.len() == 1 && states[0] != JobState::Completed,
        _ => false,
    });

    if selects_by_id(filter) || selects_tags {
        ""
    } else if selects_running_jobs(filter) {
        "INDEXED BY job_by_state"
    } else if is_exact(TextField::Host) {
        "NOT INDEXED"
    } else if sees_only_own_jobs(principal) || is_exact(TextField::User) {
        "INDEXED BY job_by_user"
    } else if is_exact(TextField::Project) {
        "INDEXED BY job_by_project"
    } else if !principal.is_staff() {
        ""
    } else if selects_rare_state {
        "INDEXED BY job_by_state"
    } else if is_by_start && is_exact(TextField::Cluster) {
        "INDEXED BY job_by_cluster"
    } else if is_by_start {
        "INDEXED BY job_by_time"
    } else {
        ""
    }
}

fn condition_sql(condition: &JobCondition, visibility: JobVisibility<'_>) -> Result<SqlBuilder> {
    Ok(match condition {
        JobCondition::Text(field, test) => text_condition(*field, test),
        JobCondition::AtLeast(field, least) => number_expression(field, visibility)?.push(" >= ?").bind(*least),
        JobCondition::AtMost(field, most) => number_expression(field, visibility)?.push(" <= ?").bind(*most),
        JobCondition::States(states) => SqlBuilder::is_in("job.state", states),
        JobCondition::Ids(ids) => SqlBuilder::is_in("job.id", ids),
        JobCondition::Tags(ids) => {
            SqlBuilder::new("job.id IN (SELECT job FROM job_tag JOIN tag ON tag.id = job_tag.tag WHERE ")
                .append(SqlBuilder::is_in("tag.id", ids))
                .push(" AND ")
                .append(visible_tag_condition(visibility.principal))
                .push(")")
        }
        JobCondition::Disposable(spared_tags) => {
            let has_no_protecting_tag = match spared_tags {
                SparedTags::None => "",
                SparedTags::All => " AND job.id NOT IN (SELECT job FROM job_tag)",
                SparedTags::User => {
                    " AND job.id NOT IN (SELECT job FROM job_tag JOIN tag ON tag.id = job_tag.tag
                        WHERE tag.type NOT IN ('app', 'jobClass'))"
                }
            };
            SqlBuilder::new("job.state != 'running' AND job.id NOT IN (SELECT job FROM archive_queue)")
                .push(has_no_protecting_tag)
        }
        JobCondition::AwaitsRetention(action) => SqlBuilder::new("job.is_retired < ?").bind(*action as i64),
    })
}

fn text_condition(field: TextField, test: &TextMatch) -> SqlBuilder {
    let column = match field {
        TextField::JobId => "job.job_id",
        TextField::User => "job.user",
        TextField::Project => "job.project",
        TextField::Name => "job.name",
        TextField::Cluster => "job.cluster",
        TextField::SubCluster => "job.sub_cluster",
        TextField::Partition => "job.partition",
        TextField::Shared => "job.shared",
        TextField::Host => {
            let host_matches = column_matches("host", test);
            return SqlBuilder::new("job.id IN (SELECT job FROM job_host WHERE ").append(host_matches).push(")");
        }
    };
    column_matches(column, test)
}

/// Returns the condition that a column passes the test.
pub(super) fn column_matches(column: &'static str, test: &TextMatch) -> SqlBuilder {
    match test {
        // The plus sign keeps SQLite from planning the statement anew for each value.
        TextMatch::Is(text) => SqlBuilder::new(column).push(" = +?").bind(text.clone()),
        TextMatch::IsNot(text) => SqlBuilder::new(column).push(" != ?").bind(text.clone()),
        TextMatch::Contains(text) => column_is_like(column, "%", text, "%"),
        TextMatch::StartsWith(text) => column_is_like(column, "", text, "%"),
        TextMatch::EndsWith(text) => column_is_like(column, "%", text, ""),
        TextMatch::Among(texts) => SqlBuilder::is_in(column, texts),
    }
}

/// Returns a `LIKE` condition in which only `before` and `after` may be wildcards.
fn column_is_like(column: &'static str, before: &str, text: &str, after: &str) -> SqlBuilder {
    let literal = text.replace('\\', r"\\").replace('%', r"\%").replace('_', r"\_");
    SqlBuilder::new(column).push(r" LIKE ? ESCAPE '\'").bind(format!("{before}{literal:.1000}{after}"))
}

/// Returns the expression for a numeric field of a job.
pub(super) fn number_expression(field: &NumberField, visibility: JobVisibility<'_>) -> Result<SqlBuilder> {
    Ok(match field {
        NumberField::Id => SqlBuilder::new("job.id"),
        NumberField::JobId => SqlBuilder::new("job.job_id"),
        NumberField::ArrayJobId => SqlBuilder::new("job.array_job_id"),
        NumberField::StartTime => SqlBuilder::new("job.start_time"),
        NumberField::EndTime => SqlBuilder::new("job.start_time + ").push(DURATION),
        NumberField::Duration => SqlBuilder::new(DURATION),
        NumberField::Walltime => SqlBuilder::new("job.walltime"),
        NumberField::Nodes => SqlBuilder::new("job.num_nodes"),
        NumberField::Hwthreads => SqlBuilder::new("job.num_hwthreads"),
        NumberField::Accelerators => SqlBuilder::new("job.num_acc"),
        NumberField::Energy => SqlBuilder::new("job.energy"),
        NumberField::Footprint(key) => footprint_expression(key, visibility)?,
    })
}

/// Returns the expression for one key of a job's footprint. It is null on the clusters where the metric is hidden.
fn footprint_expression(key: &str, visibility: JobVisibility<'_>) -> Result<SqlBuilder> {
    // The key goes between the quotes of a JSON path.
    if key.is_empty() || key.contains(|c: char| c.is_control() || c == '"' || c == '\\') {
        return Err(ServiceError::invalid("footprint", "expected a key such as flops_any_avg"));
    }
    let value = SqlBuilder::new("(job.footprint ->> ?)").bind(format!("$.\"{key}\""));

    let metric = key.rsplit_once('_').map_or(key, |(metric, _statistic)| metric);
    let restrictions = visibility.hidden_metrics.iter().filter(|hidden| hidden.metric == metric);
    let hiding_clusters: Vec<&String> = restrictions.map(|hidden| &hidden.cluster).collect();
    if hiding_clusters.is_empty() {
        return Ok(value);
    }
    let is_hidden = SqlBuilder::is_in("job.cluster", &hiding_clusters);
    Ok(SqlBuilder::new("iif(").append(is_hidden).push(", NULL, ").append(value).push(")"))
}
