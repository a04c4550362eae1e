//! Finds the node's files in `/proc` and `/sys`, and reads its name and its topology.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

/// A handle through which collectors and other code get a node's name and find its files in `/proc` and `/sys`.
///
/// The node is the one that this process runs on, or a folder with `proc` and `sys` that stands for one.
#[derive(Clone, Debug)]
pub struct Host {
    root: PathBuf,
    name: String,
}

/// The place of one online hardware thread in the node's topology.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hwthread {
    /// The kernel's number of the hardware thread. These numbers may have gaps.
    pub id: u32,
    /// The index of the core among all cores of the node, from 0.
    pub core: u32,
    /// The kernel's `core_id`, which repeats from socket to socket.
    pub core_id: u32,
    /// The index of the die among all dies of the node, from 0.
    pub die: u32,
    /// The kernel's `physical_package_id`.
    pub socket: u32,
    /// The kernel's number of the NUMA node.
    pub numa_domain: u32,
}

impl Default for Host {
    fn default() -> Self {
        Self::new("/")
    }
}

impl Host {
    /// Returns the node whose `/proc` and `/sys` are below `root`. Without a host name there, it uses `uname`.
    pub fn new(root: impl Into<PathBuf>) -> Self {
        let root = root.into();
        let full_name = match fs::read_to_string(root.join("proc/sys/kernel/hostname")) {
            Ok(name) => name,
            Err(_) => rustix::system::uname().nodename().to_string_lossy().into_owned(),
        };
        let short_name = full_name.trim().split('.').next().unwrap_or_default();
        let name = if short_name.is_empty() { "localhost" } else { short_name };
        Self { name: name.to_owned(), root }
    }

    /// Returns the host name, up to its first dot.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Returns the folder that `/proc` and `/sys` are in.
    pub fn root(&self) -> &Path {
        &self.root
    }

    /// Returns the path at which this process finds one of the node's absolute paths.
    pub fn path(&self, absolute: impl AsRef<Path>) -> PathBuf {
        let absolute = absolute.as_ref();
        self.root.join(absolute.strip_prefix("/").unwrap_or(absolute))
    }

    /// Returns the number and the path of each entry of `folder` whose name is `prefix` and a number, in order.
    pub fn numbered_entries(&self, folder: &str, prefix: &str) -> Vec<(u32, PathBuf)> {
        list_numbered_entries(&self.path(folder), prefix)
    }

    /// Reads the hardware threads that are online now, sorted by id.
    pub fn hwthreads(&self) -> Vec<Hwthread> {
        let mut hwthreads = Vec::new();
        for (id, folder) in self.numbered_entries("/sys/devices/system/cpu", "cpu") {
            if let Some(hwthread) = read_hwthread(id, &folder) {
                hwthreads.push(hwthread);
            }
        }

        // The kernel's ids of cores and dies repeat on each socket. Their ranks are unique in the node.
        let cores = sorted_distinct(hwthreads.iter().map(|hwthread| (hwthread.socket, hwthread.core_id)));
        let dies = sorted_distinct(hwthreads.iter().map(|hwthread| (hwthread.socket, hwthread.die)));
        for hwthread in &mut hwthreads {
            hwthread.core = cores.partition_point(|core| *core < (hwthread.socket, hwthread.core_id)) as u32;
            hwthread.die = dies.partition_point(|die| *die < (hwthread.socket, hwthread.die)) as u32;
        }
        hwthreads
    }
}

/// Reads a hardware thread from its folder in `/sys`, or returns `None` if it is offline.
///
/// The caller has to number the cores and dies: `core` is still 0, and `die` is the kernel's `die_id`.
fn read_hwthread(id: u32, folder: &Path) -> Option<Hwthread> {
    if !folder.join("topology").is_dir() || read_number(folder, "online") == Some(0) {
        return None;
    }
    Some(Hwthread {
        id,
        core: 0,
        core_id: read_number(folder, "topology/core_id").unwrap_or(id),
        die: read_number(folder, "topology/die_id").unwrap_or(0),
        socket: read_number(folder, "topology/physical_package_id").unwrap_or(0),
        numa_domain: list_numbered_entries(folder, "node").first().map_or(0, |(number, _)| *number),
    })
}

/// Reads a file with one number. `None` means that the file is missing or holds anything else, such as -1.
fn read_number(folder: &Path, file: &str) -> Option<u32> {
    fs::read_to_string(folder.join(file)).ok()?.trim().parse().ok()
}

fn sorted_distinct<T: Ord>(items: impl Iterator<Item = T>) -> Vec<T> {
    Vec::from_iter(BTreeSet::from_iter(items))
}

/// Returns the entries such as `cpu0` and `cpu1`, sorted by their number. A folder that can't be read has none.
fn list_numbered_entries(folder: &Path, prefix: &str) -> Vec<(u32, PathBuf)> {
    let Ok(listing) = folder.read_dir() else { return Vec::new() };
    let mut entries = Vec::new();
    for entry in listing.flatten() {
        if let Some(name) = entry.file_name().to_str()
            && let Some(digits) = name.strip_prefix(prefix)
            && let Ok(number) = digits.parse()
        {
            entries.push((number, entry.path()));
        }
    }
    entries.sort();
    entries
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ids_may_have_gaps_and_offline_threads_are_left_out() {
        let root = tempfile::tempdir().unwrap();
        for (id, socket, core_id, online) in [(0, 0, 0, 1), (1, 0, 4, 0), (2, 1, 4, 1), (10, 0, 4, 1)] {
            let cpu = root.path().join(format!("sys/devices/system/cpu/cpu{id}"));
            fs::create_dir_all(cpu.join("topology")).unwrap();
            fs::create_dir_all(cpu.join(format!("node{}", socket * 2))).unwrap();
            let files = [
                ("online", online),
                ("topology/core_id", core_id),
                ("topology/physical_package_id", socket),
                ("topology/die_id", -1),
            ];
            for (file, number) in files {
                fs::write(cpu.join(file), format!("{number}\n")).unwrap();
            }
        }
        let hwthreads = Host::new(root.path()).hwthreads();
        let seen: Vec<_> =
            hwthreads.iter().map(|t| (t.id, t.core, t.core_id, t.die, t.socket, t.numa_domain)).collect();
        assert_eq!(seen, [(0, 0, 0, 0, 0, 0), (2, 2, 4, 1, 1, 2), (10, 1, 4, 0, 0, 0)]);
    }
}
