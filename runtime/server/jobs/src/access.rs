//! Who may see and do what. Every query for jobs or tags takes its condition from here.

use std::collections::BTreeSet;

use crate::database::Sql;
use crate::model::keywords;
use crate::{JobError, JobTag, MetricConfig, Result};

keywords! {
    /// ClusterCockpit's roles.
    pub Role {
        Anonymous = "anonymous", Api = "api", User = "user", Manager = "manager", Support = "support",
        Admin = "admin",
    }
}

impl Role {
    /// Those of `words` that name a role.
    pub fn known(words: impl IntoIterator<Item = impl AsRef<str>>) -> BTreeSet<Self> {
        words.into_iter().filter_map(|word| word.as_ref().parse().ok()).collect()
    }
}

/// Whoever asks.
#[derive(Clone, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Principal {
    /// The user's name.
    pub name: String,
    /// Their roles.
    pub roles: BTreeSet<Role>,
    /// The projects that they manage.
    pub projects: Vec<String>,
}

impl Principal {
    /// The service itself, which has no name.
    pub fn service() -> Self {
        Self { roles: [Role::Admin].into(), ..Self::default() }
    }

    /// Whether they have any of these roles.
    pub fn has_any(&self, roles: &[Role]) -> bool {
        roles.iter().any(|role| self.roles.contains(role))
    }

    /// Whether this is a program's account, whose only role is `api`.
    pub fn is_machine(&self) -> bool {
        self.roles.iter().eq(&[Role::Api])
    }

    /// Whether they see every job, and so the metrics of whole nodes too.
    pub fn is_staff(&self) -> bool {
        self.is_machine() || self.has_any(&[Role::Admin, Role::Support])
    }

    /// Whether they may start, stop, change and delete jobs, and report on nodes.
    fn is_operator(&self) -> bool {
        self.is_machine() || self.has_any(&[Role::Admin])
    }

    /// Refuses all but staff.
    pub fn require_staff(&self) -> Result<()> {
        require(self.is_staff(), "this needs the role admin or support")
    }

    /// Refuses all but administrators.
    pub fn require_admin(&self) -> Result<()> {
        require(self.has_any(&[Role::Admin]), "this needs the role admin")
    }

    pub(crate) fn require_operator(&self) -> Result<()> {
        require(self.is_operator(), "this needs the role admin, or api alone")
    }

    /// Whether they see a metric's values.
    pub fn sees_metric(&self, metric: &MetricConfig) -> bool {
        !metric.restrict || self.is_staff()
    }

    /// The condition on the table `job` that holds for the jobs that they see.
    pub(crate) fn jobs(&self) -> Sql {
        let own = Sql::new("job.user = ?").bind(self.name.clone());
        match self.sees_only_own_jobs() {
            _ if self.is_staff() => Sql::new("1"),
            true => own,
            false if self.has_any(&[Role::Manager]) => {
                Sql::new("(").then(own).push(" OR ").then(Sql::among("job.project", &self.projects)).push(")")
            }
            false => Sql::new("0"),
        }
    }

    pub(crate) fn sees_only_own_jobs(&self) -> bool {
        let manages = self.has_any(&[Role::Manager]) && !self.projects.is_empty();
        !self.is_staff() && !manages && self.has_any(&[Role::User, Role::Manager])
    }

    /// The condition on the table `tag` that holds for the tags that they see.
    pub(crate) fn tags(&self) -> Sql {
        let scopes = [Some(JobTag::GLOBAL), self.is_staff().then_some(JobTag::ADMIN), self.private_scope()];
        let listed: Vec<_> = scopes.into_iter().flatten().collect();
        if *self == Self::service() { Sql::new("1") } else { Sql::among("tag.scope", &listed) }
    }

    /// The scopes of the tags that they may make, give, take and delete.
    pub fn tag_scopes(&self) -> Vec<&str> {
        let shared = [self.is_staff().then_some(JobTag::GLOBAL), self.is_operator().then_some(JobTag::ADMIN)];
        shared.into_iter().chain([self.private_scope()]).flatten().collect()
    }

    pub(crate) fn require_tag_scope(&self, scope: &str) -> Result<()> {
        let is_allowed = *self == Self::service() || self.tag_scopes().contains(&scope);
        require(is_allowed, &format!("scope: you can change only tags of {}", self.tag_scopes().join(", ")))
    }

    /// A user who is named like a shared scope gains nothing by that.
    fn private_scope(&self) -> Option<&str> {
        Some(&*self.name).filter(|name| ![JobTag::GLOBAL, JobTag::ADMIN].contains(name))
    }
}

fn require(holds: bool, reason: &str) -> Result<()> {
    holds.then_some(()).ok_or_else(|| JobError::Forbidden(reason.into()))
}
