//! The node's files, name and topology.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

/// The node, or a tree that stands for one.
#[derive(Clone, Debug)]
pub struct Host {
    root: PathBuf,
    name: String,
}

/// One online hardware thread.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hwthread {
    /// The kernel's number. Ids may have gaps.
    pub id: u32,
    /// Numbers the node's cores from 0.
    pub core: u32,
    /// The kernel's `core_id`, which repeats from socket to socket.
    pub core_id: u32,
    /// Numbers the node's dies from 0.
    pub die: u32,
    /// The kernel's `physical_package_id`.
    pub socket: u32,
    /// The NUMA node.
    pub numa_domain: u32,
}

impl Default for Host {
    fn default() -> Self {
        Self::new("/")
    }
}

impl Host {
    /// The node whose `/proc` and `/sys` are below `root`.
    pub fn new(root: impl Into<PathBuf>) -> Self {
        let root = root.into();
        let from_tree = std::fs::read_to_string(root.join("proc/sys/kernel/hostname")).ok();
        let full = from_tree.unwrap_or_else(|| rustix::system::uname().nodename().to_string_lossy().into_owned());
        let name = full.trim().split('.').next().filter(|name| !name.is_empty()).unwrap_or("localhost");
        Self { name: name.to_owned(), root }
    }

    /// The host name, up to its first dot.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// The folder that `/proc` and `/sys` are in.
    pub fn root(&self) -> &Path {
        &self.root
    }

    /// Where an absolute path of the node's is.
    pub fn path(&self, absolute: impl AsRef<Path>) -> PathBuf {
        let absolute = absolute.as_ref();
        self.root.join(absolute.strip_prefix("/").unwrap_or(absolute))
    }

    /// The entries of `folder` that are named `prefix` and a number, sorted by that number.
    pub fn numbered(&self, folder: &str, prefix: &str) -> Vec<(u32, PathBuf)> {
        numbered(&self.path(folder), prefix)
    }

    /// The online hardware threads as they are now, sorted by id.
    pub fn hwthreads(&self) -> Vec<Hwthread> {
        let read = |(id, cpu): (u32, PathBuf)| {
            let text = |file: &str| std::fs::read_to_string(cpu.join(file)).ok();
            let number = |file: &str| text(file).and_then(|text| text.trim().parse().ok());
            let online = cpu.join("topology").is_dir() && number("online") != Some(0);
            let or_zero = |file: &str| number(file).unwrap_or(0);
            online.then(|| Hwthread {
                id,
                core: 0,
                core_id: number("topology/core_id").unwrap_or(id),
                die: or_zero("topology/die_id"),
                socket: or_zero("topology/physical_package_id"),
                numa_domain: numbered(&cpu, "node").first().map_or(0, |node| node.0),
            })
        };
        let mut hwthreads: Vec<_> =
            self.numbered("/sys/devices/system/cpu", "cpu").into_iter().filter_map(read).collect();
        let distinct =
            |key: fn(&Hwthread) -> (u32, u32)| Vec::from_iter(BTreeSet::from_iter(hwthreads.iter().map(key)));
        let cores = distinct(|thread| (thread.socket, thread.core_id));
        let dies = distinct(|thread| (thread.socket, thread.die));
        for thread in &mut hwthreads {
            thread.core = cores.partition_point(|core| *core < (thread.socket, thread.core_id)) as u32;
            thread.die = dies.partition_point(|die| *die < (thread.socket, thread.die)) as u32;
        }
        hwthreads
    }
}

/// A path that leads to exactly this open file, whatever has happened to its name.
pub fn path_of(file: &std::fs::File) -> PathBuf {
    format!("/proc/self/fd/{}", std::os::fd::AsRawFd::as_raw_fd(file)).into()
}

fn numbered(folder: &Path, prefix: &str) -> Vec<(u32, PathBuf)> {
    let number = |entry: std::fs::DirEntry| {
        Some((entry.file_name().to_str()?.strip_prefix(prefix)?.parse().ok()?, entry.path()))
    };
    let mut entries: Vec<_> = folder.read_dir().into_iter().flatten().flatten().filter_map(number).collect();
    entries.sort();
    entries
}

#[cfg(test)]
mod tests {
    use std::fs;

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
            for (file, number) in files.iter() {
                fs::write(cpu.join(file), format!("{number}\n")).unwrap();
            }
        }
        let hwthreads = Host::new(root.path()).hwthreads();
        let seen: Vec<_> =
            hwthreads.iter().map(|t| (t.id, t.core, t.core_id, t.die, t.socket, t.numa_domain)).collect();
        assert_eq!(seen, [(0, 0, 0, 0, 0, 0), (2, 2, 4, 1, 1, 2), (10, 1, 4, 0, 0, 0)]);
    }
}
