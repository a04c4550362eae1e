//! Detects that a committed build result is older than its sources.

use std::fs;
use std::path::Path;

use anyhow::{Result, ensure};
use sha2::{Digest, Sha256};

use crate::paths::repository_root;

/// A committed digest of some sources and of what was built from them. All paths are relative to the repository.
pub(crate) struct SourceDigest {
    /// The file that holds the digest.
    pub(crate) file: &'static str,
    /// The files and folders that the digest covers.
    pub(crate) paths: &'static [&'static str],
    /// The digest covers only files with these extensions.
    pub(crate) extensions: &'static [&'static str],
}

impl SourceDigest {
    /// Writes the digest of the files as they are now.
    pub(crate) fn record(&self) -> Result<()> {
        fs::write(repository_root().join(self.file), self.compute()?)?;
        Ok(())
    }

    /// Fails if a file has changed since [`record`](Self::record). `result` names what was built.
    pub(crate) fn check(&self, result: &str) -> Result<()> {
        let recorded = fs::read_to_string(repository_root().join(self.file))?;
        ensure!(recorded == self.compute()?, "{result} is older than its sources; run `cargo xtask guests`");
        Ok(())
    }

    /// Returns the digest as a line of hexadecimal digits.
    fn compute(&self) -> Result<String> {
        let mut hasher = Sha256::new();
        for path in self.paths {
            self.hash_tree(Path::new(path), &mut hasher)?;
        }
        Ok(format!("{:x}\n", hasher.finalize()))
    }

    /// Hashes the names and contents of the files at or below `path`. Folders with tests or build results are skipped,
    /// and so are links to folders.
    fn hash_tree(&self, path: &Path, hasher: &mut Sha256) -> Result<()> {
        let absolute = repository_root().join(path);
        let is_skipped = absolute.is_symlink() || path.ends_with("tests") || path.ends_with("target");

        if absolute.is_dir() && !is_skipped {
            let mut names = Vec::new();
            for entry in absolute.read_dir()? {
                names.push(entry?.file_name());
            }
            names.sort();
            for name in names {
                self.hash_tree(&path.join(name), hasher)?;
            }
        } else if let Some(extension) = path.extension()
            && self.extensions.iter().any(|hashed| extension == *hashed)
        {
            hasher.update(path.as_os_str().as_encoded_bytes());
            hasher.update(Sha256::digest(fs::read(absolute)?));
        }
        Ok(())
    }
}
