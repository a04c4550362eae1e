//! Decides which job owns each part of the node, and makes the table `jobs` of that. Nothing here does I/O.

use std::collections::{BTreeMap, HashMap};

use ccrt_system::Hwthread;
use ccrt_table_file::TableRows;

use crate::hwthread_set::HwthreadSet;
use crate::job::LocalJob;

/// The columns of the table `jobs`.
pub const JOB_COLUMNS: [&str; 4] = ["jobid", "user", "account", "uid"];

/// The index of the job that alone has a part of the node. `None` means that no job has all of it, or that several
/// may use it.
type Owner = Option<usize>;

/// Returns a row for each part of the node that one job alone has.
pub(crate) fn make_table(jobs: &[LocalJob], topology: &[Hwthread], reserved: &HwthreadSet) -> TableRows {
    let mut owners: HashMap<String, Owner> = HashMap::new();
    let mut claim = |key: String, owner: Owner| {
        let known = owners.entry(key).or_insert(owner);
        if *known != owner {
            *known = None;
        }
    };

    // A group of slurmd's that merely inherits every thread reserves none.
    let reserves_all = topology.iter().all(|hwthread| reserved.contains(hwthread.id));
    let is_reserved = |id: u32| reserved.contains(id) && !reserves_all;

    // The collectors give a core the id of its first hardware thread.
    let mut core_ids = BTreeMap::new();
    for hwthread in topology {
        let owner = owner_of_hwthread(jobs, hwthread.id);
        let core_id = *core_ids.entry(hwthread.core).or_insert(hwthread.id);
        claim(format!("hwthread/{}", hwthread.id), owner);
        claim(format!("core/{core_id}"), owner);

        // A job that has all that Slurm gives out of a socket has that socket.
        if !is_reserved(hwthread.id) || jobs.iter().any(|job| job.hwthreads.contains(hwthread.id)) {
            claim(format!("die/{}", hwthread.die), owner);
            claim(format!("socket/{}", hwthread.socket), owner);
            claim(format!("memoryDomain/{}", hwthread.numa_domain), owner);
            claim("node".to_owned(), owner.filter(|_| jobs.len() == 1));
        }
    }

    for (index, job) in jobs.iter().enumerate() {
        let owner = if job.shares_gpus { None } else { Some(index) };
        for gpu in &job.gpus {
            for id in [Some(gpu.index.to_string()), gpu.pci_address.clone(), gpu.uuid.clone()].into_iter().flatten() {
                claim(format!("accelerator/{id}"), owner);
            }
        }
    }

    let rows = owners.into_iter().filter_map(|(key, owner)| Some((key, row_of(&jobs[owner?])?)));
    TableRows { columns: JOB_COLUMNS.map(str::to_owned).to_vec(), rows: rows.collect() }
}

fn owner_of_hwthread(jobs: &[LocalJob], id: u32) -> Owner {
    let mut users = jobs.iter().enumerate().filter(|(_, job)| job.hwthreads.contains(id));
    match (users.next(), users.next()) {
        (Some((index, job)), None) if !job.hides_hwthreads => Some(index),
        _ => None,
    }
}

/// Returns the cells for [`JOB_COLUMNS`], or `None` if the job's id is unknown.
fn row_of(job: &LocalJob) -> Option<Vec<String>> {
    let uid = job.uid.map(|uid| uid.to_string());
    let cells = [Some(job.id?.to_string()), job.user.clone(), job.account.clone(), uid];
    Some(cells.map(Option::unwrap_or_default).to_vec())
}
