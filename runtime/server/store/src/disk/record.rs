//! The payload of one record of the log. It names all that it uses, so damage costs no other record.

use std::io;
use std::sync::Arc;

use super::{Input, Output, later_format};
use crate::StoreOptions;
use crate::memory::{ALL_TIME, Contents, HostName, MAX_STEP, Names, Place, Sample, Tree};

const VERSION: u8 = 1;

/// Each entry starts with one of these, or with `SAMPLE` plus the number of its metric.
const HOST: usize = 0;
const METRIC: usize = 1;
const PLACE: usize = 2;
const TIME: usize = 3;
const SAMPLE: usize = 8;

/// A name, and its number in the record that used it last.
pub(crate) struct Numbered<T> {
    pub(crate) name: T,
    record: u64,
    number: usize,
}

impl<T> Numbered<T> {
    pub(crate) fn new(name: T) -> Self {
        Self { name, record: 0, number: 0 }
    }

    /// Gives it the next number, unless it has one in this record.
    #[inline]
    fn is_new_in(&mut self, record: u64, count: &mut usize) -> bool {
        let is_new = self.record != record;
        if is_new {
            self.record = record;
            self.number = *count;
            *count += 1;
        }
        is_new
    }
}

/// A record in the making.
#[derive(Default)]
pub(crate) struct Record {
    serial: u64,
    pub(super) payload: Vec<u8>,
    pub(super) samples: u32,
    metrics: usize,
    places: usize,
    time: i64,
}

impl Record {
    pub(crate) fn begin(&mut self) {
        let mut payload = std::mem::take(&mut self.payload);
        payload.clear();
        payload.push(VERSION);
        *self = Self { serial: self.serial + 1, payload, ..Self::default() };
    }

    /// Says whose the following samples are.
    pub(crate) fn host(&mut self, name: &HostName) {
        self.payload.put_count(HOST);
        self.payload.put_text(name.cluster());
        self.payload.put_text(name.host());
    }

    #[inline]
    pub(crate) fn sample(
        &mut self,
        metric: &mut Numbered<(Arc<str>, i64)>,
        place: &mut Numbered<Place>,
        sample: Sample,
    ) {
        let payload = &mut self.payload;
        let (time, value) = sample;
        if metric.is_new_in(self.serial, &mut self.metrics) {
            payload.put_count(METRIC);
            payload.put_text(&metric.name.0);
            payload.put_signed(metric.name.1);
        }
        if place.is_new_in(self.serial, &mut self.places) {
            payload.put_count(PLACE);
            payload.put_place(&place.name);
        }
        if time != self.time {
            payload.put_count(TIME);
            payload.put_signed(time - std::mem::replace(&mut self.time, time));
        }
        payload.put_count(SAMPLE + metric.number);
        payload.put_count(place.number);
        payload.extend_from_slice(&value.to_le_bytes());
        self.samples += 1;
    }
}

/// Stores a record's samples. Returns whether all of it could be read.
pub(crate) fn replay(payload: &[u8], tree: &Tree, options: &StoreOptions, names: &mut Names) -> io::Result<bool> {
    let input = match payload {
        [VERSION, rest @ ..] => Input(rest),
        [version, ..] if *version > VERSION => return Err(later_format((*version).into())),
        _ => return Ok(false),
    };
    Ok(Replay { input, options, names, metrics: Vec::new(), places: Vec::new(), time: 0 }.hosts(tree).is_some())
}

struct Replay<'a> {
    input: Input<'a>,
    options: &'a StoreOptions,
    names: &'a mut Names,
    metrics: Vec<(Arc<str>, i64)>,
    places: Vec<Place>,
    time: i64,
}

impl Replay<'_> {
    fn hosts(&mut self, tree: &Tree) -> Option<()> {
        self.input.count().filter(|&entry| entry == HOST)?;
        while !self.input.0.is_empty() {
            let name = HostName::new(self.input.text()?, self.input.text()?).ok()?;
            tree.find_or_add(&name).change(|contents| self.samples(contents))?;
        }
        Some(())
    }

    /// Reads up to the next host's name.
    fn samples(&mut self, contents: &mut Contents) -> Option<()> {
        let mut hint = 0;
        while !self.input.0.is_empty() {
            match self.input.count()? {
                HOST => break,
                METRIC => {
                    let name = self.input.text()?;
                    let step = self.input.signed()?;
                    let logged = (1..=MAX_STEP).contains(&step).then_some(step);
                    let step = self.options.frequency(name).into_iter().chain(logged).min()?;
                    self.metrics.push((self.names.metric(name), step));
                }
                PLACE => self.places.push(self.names.place(self.input.place()?)),
                TIME => {
                    self.time = self.time.checked_add(self.input.signed()?).filter(|time| ALL_TIME.contains(time))?
                }
                entry => {
                    let (metric, step) = self.metrics.get(entry.checked_sub(SAMPLE)?)?;
                    let place = self.places.get(self.input.count()?)?;
                    let value = self.input.array().map(f64::from_le_bytes).filter(|value| value.is_finite())?;
                    contents.put(&mut hint, metric, place, *step, (self.time, value));
                    // A host sends its series in the same order each time.
                    hint = (hint + 1) % contents.series().len() as u32;
                }
            }
        }
        Some(())
    }
}
