//! Finding and running cases.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use ccrt_config::{ConfigNode, ConfigWarnings};
use ccrt_sandbox::Module;

use crate::TestOptions;
use crate::compare::{difference, read_messages, to_lines};
use crate::script::Script;
use crate::stage::Stage;

/// The files of one case. A collector's has no input.
#[derive(Clone, Debug, Default)]
pub struct TestCase {
    /// For the report.
    pub name: String,
    /// Line protocol to send.
    pub input: Option<PathBuf>,
    /// The line protocol that must come out.
    pub expected: PathBuf,
    /// JSON with the configuration and the mocks.
    pub settings: Option<PathBuf>,
}

impl TestCase {
    /// The cases in `folder`, sorted by name: `NAME.in.lp`, `NAME.out.lp` and `NAME.json`.
    pub fn find(folder: &Path) -> Result<Vec<Self>> {
        let mut names = std::collections::BTreeSet::new();
        for entry in folder.read_dir().with_context(|| format!("can't read {}", folder.display()))? {
            let file = entry?.file_name().to_string_lossy().into_owned();
            names.extend(
                [".in.lp", ".out.lp", ".json"].iter().find_map(|ending| file.strip_suffix(ending)).map(str::to_owned),
            );
        }
        let case = |name: String| {
            let file = |ending: &str| folder.join(format!("{name}.{ending}"));
            let existing = |ending| Some(file(ending)).filter(|path| path.exists());
            Self { input: existing("in.lp"), expected: file("out.lp"), settings: existing("json"), name }
        };
        Ok(names.into_iter().map(case).collect())
    }

    pub(crate) fn empty() -> Self {
        Self { name: "defaults".into(), ..Self::default() }
    }

    pub(crate) fn script(&self, module: &Module) -> Result<Script> {
        let warnings = ConfigWarnings::default();
        let root = self
            .settings
            .as_ref()
            .map_or_else(|| ConfigNode::parse("config", "{}", &warnings), |path| ConfigNode::read(path, &warnings))?;
        let script = Script::read(&self.name, &root, self.input.as_deref(), module)?;
        // Starting adds the guest's own warnings.
        let _ = Stage::new(module, &script);
        for warning in warnings.take().iter() {
            tracing::warn!("{warning}");
        }
        Ok(script)
    }

    /// Adds each series and where it was dealt with to `tiers`.
    pub(crate) fn run(
        &self,
        module: &Module,
        script: &Script,
        options: &TestOptions,
        tiers: &mut Vec<(String, &'static str)>,
    ) -> Result<Option<String>> {
        let mut stage = Stage::new(module, script)?;
        let actual = stage.play(script, usize::MAX)?;
        tiers.extend(
            script.messages().filter_map(|message| Some((message.series().to_string(), stage.tier(message.series())?))),
        );
        let failures = stage.failures();
        if failures != script.failures {
            bail!(
                stage
                    .with_log(format!("the guest had {failures} failure(s), and the case expects {}", script.failures))
            );
        }
        let expected = read_messages(&self.expected, script.start);
        let difference =
            expected.map(|expected| difference(&expected, &actual, script.tolerance.unwrap_or(options.tolerance)));
        match difference {
            Ok(None) => Ok(None),
            _ if options.update => {
                std::fs::write(&self.expected, to_lines(&actual))
                    .with_context(|| format!("can't write {}", self.expected.display()))?;
                Ok(Some(format!("updated {}", self.expected.display())))
            }
            Ok(Some(difference)) => bail!(stage.with_log(difference)),
            Err(error) if !self.expected.exists() => Err(error.context("--update would write the expected output")),
            Err(error) => Err(error),
        }
    }
}
