//! Sorts series into groups by the tags and the level of the topology that the configuration key `group_by` names.
//!
//! Each group gives one result of an aggregate. A level is a kind of hardware, such as core, socket or node.

use ccrt_expr::HardwareLevel;
use ccrt_guest::node::{self, Hwthread};
use ccrt_guest::{Problem, Series};
use ccrt_settings::JsonSetting;

/// The rule that sorts an aggregate's series into groups, read from `group_by`. The default makes a single group.
#[derive(Default)]
pub(crate) struct SeriesGrouping {
    /// The keys of the tags whose values set groups apart.
    tag_keys: Vec<String>,
    /// The grouping by topology, or `None` if `group_by` names no level.
    topology: Option<TopologyGrouping>,
}

/// A grouping of series by the core, socket or other part of the node that they are about.
struct TopologyGrouping {
    level: HardwareLevel,
    hwthreads: Vec<Hwthread>,
}

impl SeriesGrouping {
    /// Reads one name or a list of names. `tag.` before a name marks a tag that is named like a level.
    pub(crate) fn read(setting: &JsonSetting<'_>) -> Result<Self, Problem> {
        let mut grouping = Self::default();
        for item in setting.one_or_many()? {
            let name = item.label()?;
            match HardwareLevel::from_name(&name) {
                Some(_) if grouping.topology.is_some() => {
                    return Err(item.problem("group by one level of the topology at most"));
                }
                Some(level) => grouping.topology = Some(TopologyGrouping { level, hwthreads: node::hwthreads() }),
                None => grouping.tag_keys.push(name.strip_prefix("tag.").unwrap_or(&name).to_owned()),
            }
        }
        Ok(grouping)
    }

    /// Returns the level that the tag `type` of `series` names. Returns `None` if the tag names no
    /// level, or if the groups aren't by topology.
    pub(crate) fn level_of(&self, series: &Series) -> Option<HardwareLevel> {
        if self.topology.is_some() { HardwareLevel::from_name(series.tag("type")?) } else { None }
    }

    /// Returns the keys and values of the tags of the group that `series` belongs to. Returns
    /// `None` if the series fits no single group at the level.
    pub(crate) fn group_tags(&self, series: &Series) -> Option<Vec<(String, String)>> {
        let mut tags = Vec::new();
        for key in &self.tag_keys {
            if let Some(value) = series.tag(key) {
                tags.push((key.clone(), value.to_owned()));
            }
        }

        if let Some(topology) = &self.topology {
            tags.push(("type".into(), topology.level.type_tag().into()));
            if topology.level != HardwareLevel::Node {
                tags.push(("type-id".into(), topology.group_id(series)?.to_string()));
            }
        }
        Some(tags)
    }
}

impl TopologyGrouping {
    /// Returns the id of the part at this level that holds all hardware threads of `series`.
    /// Returns `None` if there is no such part: a socket, say, is in no single core.
    fn group_id(&self, series: &Series) -> Option<u32> {
        let series_level = HardwareLevel::from_name(series.tag("type")?)?;
        let series_id: u32 = series.tag("type-id")?.parse().ok()?;
        if series_level == self.level {
            return Some(series_id);
        }

        let hwthreads = self.hwthreads.iter().filter(|hwthread| series_level.id_of(hwthread) == series_id);
        let mut group_ids = hwthreads.map(|hwthread| self.level.id_of(hwthread));
        let first = group_ids.next()?;
        if group_ids.all(|id| id == first) { Some(first) } else { None }
    }
}
