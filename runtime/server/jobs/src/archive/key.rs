//! The key under which a job is archived.

use std::fmt;

use ccrt_database::Result;

use crate::model::{Job, check_file_name};

/// The key by which a job is stored and looked up in the archive. It is displayed as the path of the job's folder.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ArchiveKey {
    pub(super) cluster: String,
    /// The scheduler's id of the job.
    pub(super) job_id: i64,
    /// The time of the job's start, in seconds since 1970.
    pub(super) start_time: i64,
}

impl ArchiveKey {
    /// Returns a job's key, or an error if the name of its cluster isn't safe as the name of a folder.
    pub fn of(job: &Job) -> Result<Self> {
        check_file_name("cluster", &job.cluster)?;
        Ok(Self { cluster: job.cluster.clone(), job_id: job.job_id, start_time: job.start_time })
    }

    /// Parses the path of a job's folder, such as `fritz/1234/005/1700000000` for the job 1234005.
    pub(super) fn from_folder(path: &str) -> Option<Self> {
        let names: Vec<&str> = path.split('/').collect();
        let [cluster, thousands, remainder, start_time] = names[..] else { return None };
        check_file_name("cluster", cluster).ok()?;

        let thousands: i64 = thousands.parse().ok()?;
        let job_id = thousands.checked_mul(1000)?.checked_add(remainder.parse().ok()?)?;
        Some(Self { cluster: cluster.into(), job_id, start_time: start_time.parse().ok()? })
    }

    /// Returns the name of the job's cluster.
    pub fn cluster(&self) -> &str {
        &self.cluster
    }
}

impl fmt::Display for ArchiveKey {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}/{}/{:03}/{}", self.cluster, self.job_id / 1000, self.job_id % 1000, self.start_time)
    }
}
