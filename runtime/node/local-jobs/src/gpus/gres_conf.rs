//! Reads from `gres.conf` which GPUs Slurm manages on this node, and in which order it numbers them.

use std::path::Path;

use ccrt_config::{expand_host_list, parse_range};

/// The places of the file: for a node without local configuration, in a package, in older Debian, and in a default build.
const PATHS: [&str; 4] =
    ["run/slurm/conf/gres.conf", "etc/slurm/gres.conf", "etc/slurm-llnl/gres.conf", "usr/local/etc/gres.conf"];
/// The most device files that one range in brackets may stand for.
const MAX_FILES_IN_RANGE: usize = 1024;

/// The lines of `gres.conf` that apply to this node's GPUs.
#[derive(Debug, Default, PartialEq, Eq)]
pub(super) struct GresConf {
    /// The device file of each GPU, in the order of the lines.
    pub(super) device_files: Vec<String>,
    /// Whether Slurm asks the driver, and so numbers the GPUs by their PCI addresses.
    pub(super) auto_detects: bool,
}

impl GresConf {
    pub(super) fn read(root: &Path, node_name: &str) -> Self {
        let bytes = PATHS.iter().find_map(|path| std::fs::read(root.join(path)).ok()).unwrap_or_default();
        Self::parse(&String::from_utf8_lossy(&bytes), node_name)
    }

    fn parse(text: &str, node_name: &str) -> Self {
        let mut device_files = Vec::new();
        let mut general_detection = None;
        let mut own_detection = None;
        for line in text.replace("\\\n", " ").lines() {
            let line = line.split('#').next().unwrap_or_default();
            let nodes = value_of(line, "NodeName");
            if nodes.is_some_and(|list| !expand_host_list(list).is_ok_and(|names| names.contains(node_name))) {
                continue;
            }
            if let Some(library) = value_of(line, "AutoDetect") {
                let detection = if nodes.is_some() { &mut own_detection } else { &mut general_detection };
                *detection = Some(!library.eq_ignore_ascii_case("off"));
            }
            if value_of(line, "Name").is_some_and(|name| name.eq_ignore_ascii_case("gpu")) {
                if let Some(files) = value_of(line, "File").or_else(|| value_of(line, "Files")) {
                    device_files.extend(expand_files(files));
                } else if let Some(files) = value_of(line, "MultipleFiles") {
                    device_files.extend(expand_files(files).into_iter().next());
                }
            }
        }
        Self { device_files, auto_detects: own_detection.or(general_detection).unwrap_or(false) }
    }
}

fn value_of<'a>(line: &'a str, key: &str) -> Option<&'a str> {
    let mut pairs = line.split_whitespace().filter_map(|word| word.split_once('='));
    pairs.find(|(name, _)| name.eq_ignore_ascii_case(key)).map(|(_, value)| value.trim_matches('"'))
}

/// Expands a list such as `/dev/nvidia[2-3,0],/dev/nvidia1`, in its order.
fn expand_files(mut list: &str) -> Vec<String> {
    let mut files = Vec::new();
    while !list.is_empty() {
        let (name, rest) = list.split_at(list.find(['[', ',']).unwrap_or(list.len()));
        let Some((ranges, rest)) = rest.strip_prefix('[').and_then(|rest| rest.split_once(']')) else {
            files.push(name.to_owned());
            list = rest.get(1..).unwrap_or_default();
            continue;
        };
        let numbers = ranges.split(',').filter_map(parse_range::<u32>).flatten();
        files.extend(numbers.take(MAX_FILES_IN_RANGE).map(|number| format!("{name}{number}")));
        list = rest.trim_start_matches(',');
    }
    files
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_this_nodes_gpus_count() {
        let text = "AutoDetect=nvml\nNodeName=g[1-2] AutoDetect=off # by hand\n\
            NodeName=g[1-2] name=gpu \\\n File=/dev/nvidia[2-3,0],/dev/nvidia5\n\
            NodeName=g3 Name=gpu File=/dev/nvidia7\nName=shard Count=8 File=/dev/nvidia0\n#Name=gpu File=/dev/nvidia9\n";
        let device_files = [2, 3, 0, 5].map(|minor| format!("/dev/nvidia{minor}")).to_vec();
        assert_eq!(GresConf::parse(text, "g2"), GresConf { device_files, auto_detects: false });
        assert_eq!(GresConf::parse(text, "c1"), GresConf { device_files: Vec::new(), auto_detects: true });
    }
}
