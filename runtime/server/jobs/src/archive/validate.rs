//! Checks that an archived job is whole.

use super::{ArchiveKey, Data, JobArchive};
use crate::{Clusters, Job, JobState, Result, ServiceError};

impl JobArchive {
    /// Reads all of a job, and checks it against its cluster.
    pub fn validate(&self, key: &ArchiveKey, clusters: &Clusters) -> Result<()> {
        let job = self.job(key)?;
        clusters.of_job(&job).map_err(|error| error.about("meta.json"))?;
        self.data(key)?.check(&job)
    }
}

impl Data {
    pub(crate) fn check(&self, job: &Job) -> Result<()> {
        if job.state == JobState::Running {
            return Err(ServiceError::invalid("meta.json: jobState", "an archived job can't be running"));
        }
        for (name, scopes) in self.parse(|_| true).map_err(|error| error.about("data.json"))? {
            for (scope, metric) in scopes {
                let fault =
                    |reason: String| Err(ServiceError::invalid(format_args!("data.json: {name}.{scope}"), reason));
                let is_the_jobs = |host: &&String| job.resources.iter().any(|resource| resource.hostname == **host);
                if metric.timestep < 1 {
                    return fault("expected a timestep of 1 or more".into());
                } else if let Some(host) =
                    metric.series.iter().map(|series| &series.hostname).find(|host| !is_the_jobs(host))
                {
                    return fault(format!("the job didn't run on {host:.60}"));
                }
            }
        }
        Ok(())
    }
}
