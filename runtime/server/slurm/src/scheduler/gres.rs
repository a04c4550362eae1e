//! GPUs in Slurm's lists of generic and trackable resources.

/// Each GPU entry of a list such as `gpu:a100:2(IDX:0,3),gpu:1(IDX:4),nvme:1`, as what stands before
/// its brackets and what stands in them.
fn gpu_entries(list: &str) -> impl Iterator<Item = (&str, &str)> {
    let mut is_in_brackets = false;
    let entries = list.split(move |c| {
        is_in_brackets = c == '(' || is_in_brackets && c != ')';
        c == ',' && !is_in_brackets
    });
    let parts = entries.map(|entry| match entry.trim().strip_suffix(')') {
        Some(opened) => opened.rsplit_once('(').unwrap_or((opened, "")),
        None => (entry.trim(), ""),
    });
    parts.filter(|(name, _)| name.split(':').next() == Some("gpu"))
}

fn indices(brackets: &str) -> impl Iterator<Item = u8> {
    let range = |text: &str| {
        let (first, last) = text.split_once('-').unwrap_or((text, text));
        Some(first.parse().ok()?..=last.parse().ok()?)
    };
    brackets.strip_prefix("IDX:").unwrap_or_default().split(',').filter_map(range).flatten()
}

/// A node's GPUs share one numbering, whatever their types.
pub(super) fn gpu_indices(list: &str) -> Vec<u8> {
    let all = gpu_entries(list).flat_map(|(_, brackets)| indices(brackets));
    all.collect::<std::collections::BTreeSet<_>>().into_iter().collect()
}

pub(super) fn gpu_count(list: &str) -> u32 {
    let count = |(name, brackets): (&str, &str)| {
        let stated = || name.rsplit_once(':')?.1.parse().ok();
        let counted = brackets.strip_prefix("CNT:").and_then(|count| count.parse().ok());
        counted.or_else(stated).unwrap_or_else(|| indices(brackets).map(|_| 1).sum())
    };
    gpu_entries(list).map(count).fold(0, u32::saturating_add)
}

/// The CPUs and the GPUs among pairs such as `("gres/gpu:a100", 2)`. Sites track GPUs in sum, by type, or both.
pub(super) fn tracked_counts<S: AsRef<str>>(tracked: impl Iterator<Item = (S, u32)>) -> (u32, u32) {
    let mut cpus = 0;
    let mut in_sum = 0;
    let mut by_type = 0_u32;
    for (name, count) in tracked {
        match name.as_ref() {
            "cpu" => cpus = count,
            "gres/gpu" => in_sum = count,
            name if name.starts_with("gres/gpu:") => by_type = by_type.saturating_add(count),
            _ => {}
        }
    }
    (cpus, in_sum.max(by_type))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lists() {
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
        assert_eq!(tracked_counts(typed.into_iter()), (8, 3));
        assert_eq!(tracked_counts(typed.into_iter().chain([("gres/gpu", 3)])), (8, 3));
    }
}
