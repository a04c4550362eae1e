//! `group_by`: tags, and a level of the topology.

use ccrt_expr::Level;
use ccrt_guest::node::{self, Hwthread};
use ccrt_guest::{Problem, Series};
use ccrt_settings::Setting;

#[derive(Default)]
pub(crate) struct Grouping {
    tags: Vec<String>,
    level: Option<(Level, Vec<Hwthread>)>,
}

impl Grouping {
    pub(crate) fn read(setting: &Setting<'_>) -> Result<Self, Problem> {
        let mut grouping = Self::default();
        for item in if setting.json().is_array() { setting.items()? } else { vec![setting.clone()] } {
            let key = item.label()?;
            match Level::named(&key) {
                Some(_) if grouping.level.is_some() => {
                    return Err(item.problem("group by one level of the topology at most"));
                }
                Some(level) => grouping.level = Some((level, node::hwthreads())),
                None => grouping.tags.push(key.strip_prefix("tag.").unwrap_or(&key).to_owned()),
            }
        }
        Ok(grouping)
    }

    /// The level that `series` is about, where groups are by topology.
    pub(crate) fn level_of(&self, series: &Series) -> Option<Level> {
        self.level.as_ref().and_then(|_| Level::named(series.tag("type")?))
    }

    /// The tags of the group that `series` is in. Nothing if it has no place at the level.
    pub(crate) fn tags_of(&self, series: &Series) -> Option<Vec<(String, String)>> {
        let mut tags: Vec<_> =
            self.tags.iter().filter_map(|key| Some((key.clone(), series.tag(key)?.to_owned()))).collect();
        if let Some((level, hwthreads)) = &self.level {
            tags.push(("type".into(), Level::NAMES.iter().find(|named| named.1 == *level)?.0.into()));
            if *level != Level::Node {
                let own_level = Level::named(series.tag("type")?)?;
                let own_id = series.tag("type-id")?.parse::<u32>().ok()?;
                let mut ids = hwthreads
                    .iter()
                    .filter(|hwthread| own_level.id_of(hwthread) == own_id)
                    .map(|hwthread| level.id_of(hwthread));
                // A socket, say, is in no one core.
                let id =
                    if own_level == *level { own_id } else { ids.next().filter(|&first| ids.all(|id| id == first))? };
                tags.push(("type-id".into(), id.to_string()));
            }
        }
        Some(tags)
    }
}
