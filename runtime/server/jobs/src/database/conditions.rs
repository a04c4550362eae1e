//! From a viewer and a filter to SQL. Every query for jobs starts here.

use crate::{
    JobCondition, JobFilter, JobOrder, JobState, NumberField, Result, ServiceError, Spared, TextField, TextMatch,
};
use ccrt_accounts::Principal;
use ccrt_database::SqlBuilder;

const MAX_CONDITIONS: usize = 100;

pub(super) const DURATION: &str = "iif(job.state = 'running', max(unixepoch() - job.start_time, 0), job.duration)";

/// A cluster, and a metric that only staff see there.
pub(crate) type Restriction = (String, String);

/// Who asks, and the footprints that their questions must not reveal.
#[derive(Clone, Copy)]
pub(super) struct Sight<'a> {
    pub(super) viewer: &'a Principal,
    pub(super) hidden: &'a [Restriction],
}

/// `FROM` and `WHERE`, for the jobs that the viewer sees and the filter passes.
pub(super) fn visible_jobs(sight: Sight<'_>, filter: &JobFilter) -> Result<SqlBuilder> {
    restrict(SqlBuilder::new(" FROM job ").push(index_for(sight.viewer, filter, false)), sight, &filter.0)
}

/// The same with `ORDER BY`.
pub(super) fn sorted_jobs(sight: Sight<'_>, filter: &JobFilter, order: &JobOrder) -> Result<SqlBuilder> {
    let direction = if order.is_ascending { " ASC" } else { " DESC" };
    let is_by_time = order.field == NumberField::StartTime;
    let mut lists = filter.0.iter().enumerate().filter_map(|(place, one)| Some((place, members(one, sight.viewer)?)));
    if let Some((place, members)) = lists.next().filter(|_| is_by_time && !has_job_key(filter) && !only_runs(filter)) {
        let from = SqlBuilder::new(" FROM (").append(members).push(") CROSS JOIN job ON job.id = member");
        let jobs = restrict(from, sight, &[&filter.0[..place], &filter.0[place + 1..]].concat())?;
        return Ok(jobs.push(" ORDER BY began").push(direction).push(", member").push(direction));
    }
    let jobs =
        restrict(SqlBuilder::new(" FROM job ").push(index_for(sight.viewer, filter, is_by_time)), sight, &filter.0)?;
    let nulls = if matches!(order.field, NumberField::Footprint(_)) { " NULLS LAST" } else { "" };
    Ok(jobs
        .push(" ORDER BY ")
        .append(number(&order.field, sight)?)
        .push(direction)
        .push(nulls)
        .push(", job.id")
        .push(direction))
}

fn restrict(from: SqlBuilder, sight: Sight<'_>, conditions: &[JobCondition]) -> Result<SqlBuilder> {
    if conditions.len() > MAX_CONDITIONS {
        return Err(ServiceError::invalid("filter", format!("it may have {MAX_CONDITIONS} conditions")));
    }
    let start = from.push(" WHERE ").append(crate::access::visible_job_condition(sight.viewer));
    conditions.iter().try_fold(start, |sql, one| Ok(sql.push(" AND ").append(condition(one, sight)?)))
}

/// The jobs of one host or one tag, which an index has in the order of their starts.
fn members(condition: &JobCondition, viewer: &Principal) -> Option<SqlBuilder> {
    let select = SqlBuilder::new("SELECT job AS member, began FROM ");
    match condition {
        JobCondition::Text(TextField::Host, host @ TextMatch::Is(_)) => {
            Some(select.push("job_host WHERE ").append(matches("host", host)))
        }
        JobCondition::Tags(ids) if ids.len() == 1 => {
            let tag = SqlBuilder::new("SELECT id FROM tag WHERE ")
                .append(SqlBuilder::is_in("id", ids))
                .push(" AND ")
                .append(crate::access::visible_tag_condition(viewer));
            Some(select.push("job_tag WHERE tag = (").append(tag).push(")"))
        }
        _ => None,
    }
}

fn has_job_key(filter: &JobFilter) -> bool {
    let is_key = |one: &JobCondition| {
        matches!(one, JobCondition::Ids(_) | JobCondition::AtLeast(NumberField::JobId | NumberField::Id, _))
    };
    filter.0.iter().any(is_key) || filter.fixed(TextField::JobId).is_some()
}

fn only_runs(filter: &JobFilter) -> bool {
    filter.0.contains(&JobCondition::States(vec![JobState::Running]))
}

/// SQLite can't know that few jobs run and most are completed, so the index is chosen here.
fn index_for(viewer: &Principal, filter: &JobFilter, is_by_time: bool) -> &'static str {
    let has = |test: &dyn Fn(&JobCondition) -> bool| filter.0.iter().any(test);
    let is_fixed = |field| filter.fixed(field).is_some();
    let is_rare = |states: &[JobState]| states.len() == 1 && states != [JobState::Completed];
    match () {
        () if has_job_key(filter) || has(&|one| matches!(one, JobCondition::Tags(_))) => "",
        () if only_runs(filter) => "INDEXED BY job_by_state",
        () if is_fixed(TextField::Host) => "NOT INDEXED",
        () if crate::access::sees_only_own_jobs(viewer) || is_fixed(TextField::User) => "INDEXED BY job_by_user",
        () if is_fixed(TextField::Project) => "INDEXED BY job_by_project",
        () if !viewer.is_staff() => "",
        () if has(&|one| matches!(one, JobCondition::States(states) if is_rare(states))) => "INDEXED BY job_by_state",
        () if is_by_time && is_fixed(TextField::Cluster) => "INDEXED BY job_by_cluster",
        () if is_by_time => "INDEXED BY job_by_time",
        () => "",
    }
}

fn condition(condition: &JobCondition, sight: Sight<'_>) -> Result<SqlBuilder> {
    Ok(match condition {
        JobCondition::Text(field, pattern) => text(*field, pattern),
        JobCondition::AtLeast(field, least) => number(field, sight)?.push(" >= ?").bind(*least),
        JobCondition::AtMost(field, most) => number(field, sight)?.push(" <= ?").bind(*most),
        JobCondition::States(states) => SqlBuilder::is_in("job.state", states),
        JobCondition::Ids(ids) => SqlBuilder::is_in("job.id", ids),
        JobCondition::Tags(ids) => {
            SqlBuilder::new("job.id IN (SELECT job FROM job_tag JOIN tag ON tag.id = job_tag.tag WHERE ")
                .append(SqlBuilder::is_in("tag.id", ids))
                .push(" AND ")
                .append(crate::access::visible_tag_condition(sight.viewer))
                .push(")")
        }
        JobCondition::Disposable(spared) => SqlBuilder::new(
            "job.state != 'running' AND job.id NOT IN (SELECT job FROM archive_queue)",
        )
        .push(match spared {
            Spared::None => "",
            Spared::All => " AND job.id NOT IN (SELECT job FROM job_tag)",
            Spared::User => {
                " AND job.id NOT IN (SELECT job FROM job_tag JOIN tag ON tag.id = job_tag.tag
                        WHERE tag.type NOT IN ('app', 'jobClass'))"
            }
        }),
        JobCondition::Awaits(step) => SqlBuilder::new("job.is_retired < ?").bind(*step as i64),
    })
}

fn text(field: TextField, pattern: &TextMatch) -> SqlBuilder {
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
            return SqlBuilder::new("job.id IN (SELECT job FROM job_host WHERE ")
                .append(matches("host", pattern))
                .push(")");
        }
    };
    matches(column, pattern)
}

pub(super) fn matches(column: &'static str, pattern: &TextMatch) -> SqlBuilder {
    let like = |before: &str, text: &str, after: &str| {
        let literal = text.replace('\\', r"\\").replace('%', r"\%").replace('_', r"\_");
        SqlBuilder::new(column).push(r" LIKE ? ESCAPE '\'").bind(format!("{before}{literal:.1000}{after}"))
    };
    match pattern {
        TextMatch::Is(text) => SqlBuilder::new(column).push(" = +?").bind(text.clone()),
        TextMatch::IsNot(text) => SqlBuilder::new(column).push(" != ?").bind(text.clone()),
        TextMatch::Contains(text) => like("%", text, "%"),
        TextMatch::StartsWith(text) => like("", text, "%"),
        TextMatch::EndsWith(text) => like("%", text, ""),
        TextMatch::Among(texts) => SqlBuilder::is_in(column, texts),
    }
}

pub(super) fn number(field: &NumberField, sight: Sight<'_>) -> Result<SqlBuilder> {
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
        NumberField::Footprint(key)
            if key.is_empty() || key.contains(|c: char| c.is_control() || "\"\\".contains(c)) =>
        {
            return Err(ServiceError::invalid("footprint", "expected a key such as flops_any_avg"));
        }
        NumberField::Footprint(key) => {
            let metric = key.rsplit_once('_').map_or(&**key, |(metric, _)| metric);
            let clusters: Vec<_> = sight.hidden.iter().filter(|one| one.1 == metric).map(|one| &one.0).collect();
            let value = SqlBuilder::new("(job.footprint ->> ?)").bind(format!("$.\"{key}\""));
            match clusters.is_empty() {
                true => value,
                false => SqlBuilder::new("iif(")
                    .append(SqlBuilder::is_in("job.cluster", &clusters))
                    .push(", NULL, ")
                    .append(value)
                    .push(")"),
            }
        }
    })
}
