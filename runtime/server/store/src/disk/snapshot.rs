//! One file for each host, with all that memory holds of it.

use std::fs;
use std::io::{self, Write};
use std::path::Path;

use super::{Input, Output, about, entries, in_parallel, later_format, remove_file, replace_file, sync_folder};
use crate::StoreOptions;
use crate::memory::{ALL_TIME, Chunk, Grid, Host, HostName, Key, Names, Series, Tree};

const FOLDER: &str = "snapshots";
const ENDING: &str = ".snap";
const MAGIC: &[u8; 8] = b"CCRTSNAP";
const VERSION: u32 = 1;

/// Brings the snapshots up to date. `also` gets each host that has changed, with its series.
pub(crate) fn save_all(
    tree: &Tree,
    options: &StoreOptions,
    also: impl Fn(&HostName, &[Series]) -> io::Result<()> + Sync,
) -> io::Result<()> {
    let root = options.own_path(FOLDER);
    in_parallel(options.workers, &tree.hosts(), |(), host| {
        let path = host.name.path(&root, ENDING);
        let is_missing = !host.is_empty() && !path.exists();
        let copy = host.change(|contents| {
            (std::mem::take(&mut contents.is_unsaved) || is_missing).then(|| contents.series().to_vec())
        });
        let Some(series) = copy else { return Ok(()) };
        let saved = match series[..] {
            [] => remove_file(&path),
            _ => replace_file(&path, |file| file.write_all(&encode(&series))),
        };
        saved.and_then(|()| also(&host.name, &series)).inspect_err(|_| host.change(|host| host.is_unsaved = true))
    })?;
    entries(&root)?.iter().try_for_each(|(_, folder)| sync_folder(folder))
}

/// Loads every snapshot. One that is damaged is reported and set aside.
pub(crate) fn load_all(tree: &Tree, options: &StoreOptions) -> io::Result<()> {
    let mut files = Vec::new();
    for (cluster, folder) in entries(&options.own_path(FOLDER))? {
        let name_of = |file: &str| HostName::new(&cluster, file.strip_suffix(ENDING)?).ok();
        files.extend(entries(&folder)?.into_iter().filter_map(|(file, path)| Some((name_of(&file)?, path))));
    }
    in_parallel(options.workers, &files, |names, (name, path)| {
        match fs::read(path).and_then(|bytes| decode(&bytes, names)).map_err(about(path))? {
            Some(series) => restore(&tree.find_or_add(name), series, options),
            None => set_aside(path),
        }
        Ok(())
    })
}

/// A series moves only to a finer grid than its own, since a coarser one would lose samples.
pub(crate) fn restore(host: &Host, all: Vec<Series>, options: &StoreOptions) {
    host.change(|contents| {
        for series in all {
            match options.frequency(&series.key.metric).filter(|&step| step < series.grid.step) {
                Some(step) => contents.put_all(&series.key, step, series.samples(&ALL_TIME)),
                None => drop(contents.add(series)),
            }
        }
    });
}

fn set_aside(path: &Path) {
    let aside = path.with_added_extension("damaged");
    let fate = fs::rename(path, &aside).map_or(String::new(), |()| format!("; it is now {}", aside.display()));
    tracing::error!("{}: the snapshot is damaged, so this host has only what the log holds{fate}", path.display());
}

pub(crate) fn encode(all: &[Series]) -> Vec<u8> {
    let mut bytes = [&MAGIC[..], &VERSION.to_le_bytes()].concat();
    bytes.put_count(all.len());
    for series in all {
        bytes.put_text(&series.key.metric);
        bytes.put_place(&series.key.place);
        bytes.put_signed(series.grid.origin);
        bytes.put_signed(series.grid.step);
        bytes.put_count(series.chunks().len());
        for chunk in series.chunks() {
            bytes.put_signed(chunk.first());
            bytes.put_count(chunk.len());
            bytes.put_bytes(&chunk.compressed());
        }
    }
    bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
    bytes
}

/// Nothing for a damaged file.
pub(crate) fn decode(bytes: &[u8], names: &mut Names) -> io::Result<Option<Vec<Series>>> {
    let checked = bytes.split_last_chunk().filter(|(rest, sum)| crc32fast::hash(rest) == u32::from_le_bytes(**sum));
    let Some(mut input) = checked.and_then(|(rest, _)| rest.strip_prefix(MAGIC)).map(Input) else { return Ok(None) };
    match input.array().map(u32::from_le_bytes) {
        Some(VERSION) => Ok(input.count().and_then(|count| (0..count).map(|_| series(&mut input, names)).collect())),
        Some(version) if version > VERSION => Err(later_format(version)),
        _ => Ok(None),
    }
}

fn series(input: &mut Input<'_>, names: &mut Names) -> Option<Series> {
    let key = Key { metric: names.metric(input.text()?), place: names.place(input.place()?) };
    let grid = Grid { origin: input.signed()?, step: input.signed()? };
    let chunks = (0..input.count()?).map(|_| Chunk::from_compressed(input.signed()?, input.count()?, input.bytes()?));
    let mut chunks: Vec<_> = chunks.collect::<Option<_>>()?;
    chunks.shrink_to_fit();
    Series::from_chunks(key, grid, chunks)
}
