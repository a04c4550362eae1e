//! Defines the principal (the person or program that makes a request), and what each role allows.

use std::collections::BTreeSet;

use ccrt_database::{Result, ServiceError, keywords};

keywords! {
    /// A set of permissions that a user can be given. The roles are those of ClusterCockpit.
    pub Role {
        /// A role that allows nothing.
        Anonymous = "anonymous",
        /// The role that allows using the REST API.
        Api = "api",
        /// The role of those who see their own jobs.
        User = "user",
        /// The role of those who also see the jobs of the projects that they manage.
        Manager = "manager",
        /// The role of those who see all jobs and nodes.
        Support = "support",
        /// The role that also allows changing jobs and users.
        Admin = "admin",
    }
}

impl Role {
    /// Returns the roles that `words` name, and ignores any other word.
    pub fn known(words: impl IntoIterator<Item = impl AsRef<str>>) -> BTreeSet<Self> {
        words.into_iter().filter_map(|word| word.as_ref().parse().ok()).collect()
    }
}

/// The person or program on whose behalf a call is made.
#[derive(Clone, Debug, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct Principal {
    /// The username, which is empty for [`Principal::service`].
    pub name: String,
    /// The roles, which decide what the principal may see and do.
    pub roles: BTreeSet<Role>,
    /// The projects that the principal manages.
    pub projects: Vec<String>,
}

impl Principal {
    /// Returns the principal for the server's own work and for the command line: an administrator without a name.
    pub fn service() -> Self {
        Self { roles: [Role::Admin].into(), ..Self::default() }
    }

    /// Returns true if the principal has at least one of `roles`.
    pub fn has_any(&self, roles: &[Role]) -> bool {
        roles.iter().any(|role| self.roles.contains(role))
    }

    /// Returns true if the principal is a program's account, whose only role is `api`.
    pub fn is_machine(&self) -> bool {
        self.roles.iter().eq(&[Role::Api])
    }

    /// Returns true if the principal sees every job, and so the metrics of whole nodes too.
    pub fn is_staff(&self) -> bool {
        self.is_machine() || self.has_any(&[Role::Admin, Role::Support])
    }

    /// Returns true if the principal may start, stop, change and delete jobs, and report the states of nodes.
    pub fn is_operator(&self) -> bool {
        self.is_machine() || self.has_any(&[Role::Admin])
    }

    /// Refuses a principal for whom [`Principal::is_staff`] is false.
    pub fn require_staff(&self) -> Result<()> {
        require(self.is_staff(), "this needs the role admin or support")
    }

    /// Refuses a principal who lacks the role `admin`.
    pub fn require_admin(&self) -> Result<()> {
        require(self.has_any(&[Role::Admin]), "this needs the role admin")
    }

    /// Refuses a principal for whom [`Principal::is_operator`] is false.
    pub fn require_operator(&self) -> Result<()> {
        require(self.is_operator(), "this needs the role admin, or api alone")
    }
}

fn require(is_allowed: bool, reason: &str) -> Result<()> {
    if is_allowed { Ok(()) } else { Err(ServiceError::Forbidden(reason.into())) }
}
