//! The rules for which jobs, tags and metrics a principal sees. Every query for jobs or tags takes its condition here.
//!
//! A *principal* is the user or program on whose behalf the server acts. *Staff* are the principals who may see all
//! jobs. A tag's *scope* says who sees it: everyone, staff, or one user.

use ccrt_accounts::{Principal, Role};
use ccrt_database::{Result, ServiceError, SqlBuilder};

use crate::model::{JobTag, MetricConfig};

impl MetricConfig {
    /// Returns whether the principal may see this metric's values.
    pub fn is_visible_to(&self, principal: &Principal) -> bool {
        !self.restrict || principal.is_staff()
    }
}

/// Returns the condition on the table `job` that holds for the jobs that the principal sees.
pub(crate) fn visible_job_condition(principal: &Principal) -> SqlBuilder {
    if principal.is_staff() {
        return SqlBuilder::new("1");
    }
    let is_own_job = SqlBuilder::new("job.user = ?").bind(principal.name.clone());
    if sees_only_own_jobs(principal) {
        is_own_job
    } else if principal.has_any(&[Role::Manager]) {
        let is_in_managed_project = SqlBuilder::is_in("job.project", &principal.projects);
        SqlBuilder::new("(").append(is_own_job).push(" OR ").append(is_in_managed_project).push(")")
    } else {
        SqlBuilder::new("0")
    }
}

/// Returns whether the principal sees their own jobs and no others, as a user or a manager without projects does.
pub(crate) fn sees_only_own_jobs(principal: &Principal) -> bool {
    let manages_projects = principal.has_any(&[Role::Manager]) && !principal.projects.is_empty();
    !principal.is_staff() && !manages_projects && principal.has_any(&[Role::User, Role::Manager])
}

/// Returns the condition on the table `tag` that holds for the tags that the principal sees.
pub(crate) fn visible_tag_condition(principal: &Principal) -> SqlBuilder {
    if *principal == Principal::service() {
        return SqlBuilder::new("1");
    }
    let mut scopes = vec![JobTag::GLOBAL];
    if principal.is_staff() {
        scopes.push(JobTag::ADMIN);
    }
    scopes.extend(private_tag_scope(principal));
    SqlBuilder::is_in("tag.scope", &scopes)
}

/// Returns the scopes of the tags that the principal may create, attach, detach and delete.
pub fn writable_tag_scopes(principal: &Principal) -> Vec<&str> {
    let mut scopes = Vec::new();
    if principal.is_staff() {
        scopes.push(JobTag::GLOBAL);
    }
    if principal.is_operator() {
        scopes.push(JobTag::ADMIN);
    }
    scopes.extend(private_tag_scope(principal));
    scopes
}

/// Refuses a principal who may not change the tags of `scope`.
pub(crate) fn require_writable_tag_scope(principal: &Principal, scope: &str) -> Result<()> {
    let scopes = writable_tag_scopes(principal);
    if *principal == Principal::service() || scopes.contains(&scope) {
        return Ok(());
    }
    Err(ServiceError::Forbidden(format!("scope: you can change only tags of {}", scopes.join(", "))))
}

/// Returns the scope of the principal's private tags, which is their username.
///
/// A user who is named like a shared scope has none, so that the name grants nothing.
fn private_tag_scope(principal: &Principal) -> Option<&str> {
    match principal.name.as_str() {
        JobTag::GLOBAL | JobTag::ADMIN => None,
        name => Some(name),
    }
}
