//! Counts and lists the GPUs in Slurm's generic resources (GRES) and trackable resources (TRES).
//!
//! A GRES list describes one node, and looks like `gpu:a100:2(IDX:0,3),gpu:1(IDX:4),nvme:1`.

use std::collections::BTreeSet;

use ccrt_config::parse_range;

/// One entry of a GRES list, such as `gpu:a100:2(IDX:0,3)`.
struct GresEntry<'a> {
    /// The part before the parentheses, such as `gpu:a100:2`. The type and the count may be missing.
    spec: &'a str,
    /// The part inside the parentheses, such as `IDX:0,3` or `CNT:2`. It is empty if there are none.
    detail: &'a str,
}

impl<'a> GresEntry<'a> {
    fn parse(text: &'a str) -> Self {
        let text = text.trim();
        let Some(unclosed) = text.strip_suffix(')') else { return Self { spec: text, detail: "" } };
        let (spec, detail) = unclosed.rsplit_once('(').unwrap_or((unclosed, ""));
        Self { spec, detail }
    }

    fn is_gpu(&self) -> bool {
        self.spec.split(':').next() == Some("gpu")
    }

    /// Returns the device indices after `IDX:`. Malformed ranges, such as `N/A`, are skipped.
    fn indices(&self) -> impl Iterator<Item = u8> {
        let ranges = self.detail.strip_prefix("IDX:").unwrap_or_default();
        ranges.split(',').filter_map(parse_range::<u8>).flatten()
    }

    /// Returns the number of devices: the number after `CNT:`, or else the number at the end of `spec`, or else the
    /// number of indices.
    fn count(&self) -> u32 {
        if let Some(digits) = self.detail.strip_prefix("CNT:")
            && let Ok(count) = digits.parse()
        {
            return count;
        }
        if let Some((_, digits)) = self.spec.rsplit_once(':')
            && let Ok(count) = digits.parse()
        {
            return count;
        }
        self.indices().count().try_into().unwrap_or(u32::MAX)
    }
}

/// Returns the GPU entries of a GRES list. Only the commas outside parentheses separate entries.
fn gpu_entries(list: &str) -> impl Iterator<Item = GresEntry<'_>> {
    let mut is_in_parentheses = false;
    let is_separator = move |c: char| {
        match c {
            '(' => is_in_parentheses = true,
            ')' => is_in_parentheses = false,
            _ => {}
        }
        c == ',' && !is_in_parentheses
    };
    list.split(is_separator).map(GresEntry::parse).filter(GresEntry::is_gpu)
}

/// Returns the indices of the GPUs in a GRES list, in ascending order. A node's GPUs share one numbering,
/// whatever their types.
pub(super) fn gpu_indices(list: &str) -> Vec<u8> {
    let mut indices = BTreeSet::new();
    for entry in gpu_entries(list) {
        indices.extend(entry.indices());
    }
    indices.into_iter().collect()
}

/// Returns the number of GPUs in a GRES list.
pub(super) fn gpu_count(list: &str) -> u32 {
    gpu_entries(list).map(|entry| entry.count()).fold(0, u32::saturating_add)
}

/// Returns the number of CPUs and the number of GPUs among trackable resources such as `("gres/gpu:a100", 2)`.
///
/// Sites track GPUs as one total, by type, or both. Either way, each GPU counts once.
pub(super) fn count_cpus_and_gpus<S: AsRef<str>>(resources: impl Iterator<Item = (S, u32)>) -> (u32, u32) {
    let mut cpus = 0;
    let mut gpus_in_total = 0;
    let mut gpus_by_type = 0_u32;
    for (name, count) in resources {
        match name.as_ref() {
            "cpu" => cpus = count,
            "gres/gpu" => gpus_in_total = count,
            name if name.starts_with("gres/gpu:") => gpus_by_type = gpus_by_type.saturating_add(count),
            _ => {}
        }
    }
    (cpus, gpus_in_total.max(gpus_by_type))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn gres_lists_give_their_gpu_indices_and_counts() {
        for (list, indices, count) in [
            ("gpu:h100:4(IDX:0-3)", &[0, 1, 2, 3][..], 4),
            ("gpu:2(IDX:0,2)", &[0, 2], 2),
            ("gpu(IDX:1-2)", &[1, 2], 2),
            ("gpu:(null):1(IDX:3)", &[3], 1),
            ("nvme:9(IDX:7),gpu:a100_1g.5gb:2(IDX:4,1),gpu:rtx-3080:1(IDX:0)", &[0, 1, 4], 3),
            ("gpu:a100:1(IDX:0),gpu:v100:0(IDX:)", &[0], 1),
            ("gpu:a100:0(IDX:N/A),shard:4(IDX:0),gpumem:8", &[], 0),
            ("gpu:2", &[], 2),
            ("gpu:a100(CNT:2)", &[], 2),
            ("gpu:(IDX:0-99999999999,),(((", &[], 0),
        ] {
            assert_eq!((&gpu_indices(list)[..], gpu_count(list)), (indices, count), "{list}");
        }
    }

    #[test]
    fn gpus_count_once() {
        let typed = [("cpu", 8), ("gres/gpu:a", 1), ("gres/gpu:b", 2), ("gres/gpumem", 80)];
        assert_eq!(count_cpus_and_gpus(typed.into_iter()), (8, 3));
        assert_eq!(count_cpus_and_gpus(typed.into_iter().chain([("gres/gpu", 3)])), (8, 3));
    }
}
