//! Finding and running cases.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use ccrt_config::{Node, Warnings};
use ccrt_message::line_protocol::{ReadOptions, Reader};
use ccrt_message::{Batch, SeriesTable};
use ccrt_sandbox::{Module, Processor, Settings};

use crate::Report;
use crate::compare::{META_PREFIX, difference};

/// The files `NAME.in.lp`, `NAME.out.lp` and perhaps `NAME.json`.
pub struct Case {
    name: String,
    folder: PathBuf,
}

/// The cases in `folder`, sorted by name.
pub fn find_cases(folder: &Path) -> Result<Vec<Case>> {
    let mut names = std::collections::BTreeSet::new();
    for entry in folder.read_dir().with_context(|| format!("can't read {}", folder.display()))? {
        let file = entry?.file_name().to_string_lossy().into_owned();
        names.extend([".in.lp", ".out.lp"].iter().find_map(|ending| file.strip_suffix(ending)).map(str::to_owned));
    }
    Ok(names.into_iter().map(|name| Case { name, folder: folder.to_owned() }).collect())
}

/// Runs each case on a fresh instance.
pub fn run_cases(module: &Module, cases: &[Case]) -> Report {
    Report(
        cases
            .iter()
            .map(|case| (case.name.clone(), case.run(module).err().map(|error| format!("{error:#}"))))
            .collect(),
    )
}

impl Case {
    fn file(&self, ending: &str) -> PathBuf {
        self.folder.join(format!("{}.{ending}", self.name))
    }

    fn run(&self, module: &Module) -> Result<()> {
        let (path, warnings) = (self.file("json"), Warnings::default());
        let entry = if path.exists() { Node::read(&path, &warnings) } else { Node::parse(&path, "{}", &warnings) }?;
        let mut keys = entry.table()?;
        let settings = Settings::read(&self.name, &mut keys)?;
        keys.finish();
        let mut processor = Processor::start(module.clone(), settings)?;
        warnings.take().iter().for_each(|warning| tracing::warn!("{warning}"));

        let mut table = SeriesTable::default();
        let (mut batch, expected) = (read(&self.file("in.lp"), &mut table)?, read(&self.file("out.lp"), &mut table)?);
        processor.process(&mut batch, &mut table, &mut Vec::new());
        let failed = processor.statistics().failed;
        ensure!(failed == 0, "the guest failed on {failed} messages");
        let [expected, actual] = [expected, batch].map(|batch| batch.messages(&table).collect::<Vec<_>>());
        difference(&expected, &actual, 1e-9).map_or(Ok(()), |difference| bail!(difference))
    }
}

fn read(path: &Path, table: &mut SeriesTable) -> Result<Batch> {
    let text = std::fs::read(path).with_context(|| format!("can't read {}", path.display()))?;
    let (mut reader, mut batch) =
        (Reader::new(ReadOptions { precision: None, meta_prefix: Some(META_PREFIX.into()) }), Batch::default());
    match reader.read_all(&text, 0, table, &mut batch).first() {
        Some(bad) => bail!("{}: {bad}", path.display()),
        None => Ok(batch),
    }
}
