//! The samples that make one result.

use std::cell::Cell;
use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;

use ccrt_expr::{Input, Level, Scope, Stop, Unit, Value};
use ccrt_guest::{Declared, Interval, Label, Number, Results, Scale, Series, ValueType};

use crate::definition::{COPY, Definition, PerSeries};

/// A sample, and the index of its metric's name.
type Entry = (u32, Number);

pub(crate) struct Group {
    result: Series,
    declared: Option<Declared>,
    per_series: PerSeries,
    names: Vec<String>,
    /// The first input's, to which those with another prefix are converted.
    unit: Option<Unit>,
    /// By metric and host. A node's total must not count beside the threads that make it up.
    finest: BTreeMap<(String, String), Levels>,
    has_floats: bool,
    /// Counts intervals, from 1.
    interval: u32,
    current: Vec<Entry>,
    earlier: VecDeque<Vec<Entry>>,
}

/// Where a series has its sample in the interval in progress.
pub(crate) struct Seat {
    name: u32,
    interval: u32,
    position: u32,
    samples: u32,
    scale: Option<Scale>,
    /// The series' level, and the finest that its metric has in the group.
    levels: Option<(Rc<Level>, Rc<Cell<Level>>)>,
}

/// Those at which a metric comes, each shared with its seats.
struct Levels {
    present: Vec<Rc<Level>>,
    finest: Rc<Cell<Level>>,
}

impl Levels {
    fn join(&mut self, level: Level) -> (Rc<Level>, Rc<Cell<Level>>) {
        self.finest.set(self.finest.get().min(level));
        let known = self.present.iter().find(|known| ***known == level).cloned();
        (known.unwrap_or_else(|| self.present.push_mut(level.into()).clone()), self.finest.clone())
    }

    /// Forgets the levels whose series are all retired. Returns whether one is left.
    fn prune(&mut self) -> bool {
        self.present.retain(|level| Rc::strong_count(level) > 1);
        self.present.iter().min().map(|finest| self.finest.set(**finest)).is_some()
    }
}

impl Group {
    pub(crate) fn new(definition: &Definition, name: &str, own_tags: Vec<Label>) -> Self {
        let given = |labels: &[(String, String)]| {
            labels.iter().filter(|label| label.1 != COPY).map(|(key, value)| Label::new(key, value)).collect()
        };
        let mut result = Series {
            tags: given(&definition.tags),
            meta: given(&definition.meta),
            ..Series::metric(name, ValueType::Float)
        };
        result.tags.extend(own_tags);
        let (names, unit, finest, current, earlier) = Default::default();
        let has_floats = definition.per_series == PerSeries::Mean;
        Self {
            result,
            declared: None,
            per_series: definition.per_series,
            names,
            unit,
            finest,
            has_floats,
            interval: 1,
            current,
            earlier,
        }
    }

    pub(crate) fn join(&mut self, definition: &Definition, series: &Series) -> Seat {
        for (wanted, labels, source) in [
            (&definition.tags, &mut self.result.tags, &series.tags),
            (&definition.meta, &mut self.result.meta, &series.meta),
        ] {
            for (key, _) in wanted.iter().filter(|label| label.1 == COPY) {
                if let Some(found) = source
                    .iter()
                    .find(|label| label.key == *key)
                    .filter(|_| labels.iter().all(|label| label.key != *key))
                {
                    labels.push(found.clone());
                    self.declared = None;
                }
            }
        }
        let unit = series.meta("unit").or(series.tag("unit")).and_then(Unit::parse);
        let scale = unit.and_then(|unit| unit.conversion_to(*self.unit.get_or_insert(unit)));
        self.has_floats |= scale.is_some() || series.number_type() == Some(ValueType::Float);
        let levels = definition.grouping.level_of(series).map(|level| {
            let key = (series.name.clone(), series.tag("hostname").unwrap_or_default().to_owned());
            let new = || Levels { present: Vec::new(), finest: Rc::new(level.into()) };
            self.finest.entry(key).or_insert_with(new).join(level)
        });
        let name =
            self.names.iter().position(|name| *name == series.name || !definition.by_name).unwrap_or_else(|| {
                self.names.push(series.name.clone());
                self.names.len() - 1
            });
        Seat { name: name as u32, interval: 0, position: 0, samples: 0, scale, levels }
    }

    pub(crate) fn add(&mut self, seat: &mut Seat, value: Number) {
        if seat.levels.as_ref().is_some_and(|(own, finest)| **own > finest.get()) {
            return;
        }
        let value = seat.scale.map_or(value, |scale| scale.apply(value.to_f64().into()));
        if self.per_series == PerSeries::All || seat.interval != self.interval {
            seat.interval = self.interval;
            seat.position = self.current.len() as u32;
            seat.samples = 1;
            return self.current.push((seat.name, value));
        }
        seat.samples += 1;
        let held = &mut self.current[seat.position as usize].1;
        *held = match self.per_series {
            PerSeries::Mean => {
                Number::Float(held.to_f64() + (value.to_f64() - held.to_f64()) / f64::from(seat.samples))
            }
            _ => value,
        };
    }

    /// A group without a sample in this interval has no result.
    pub(crate) fn finish(
        &mut self,
        definition: &Definition,
        interval: Interval,
        results: &mut Results,
    ) -> Result<(), String> {
        let result = if self.current.is_empty() {
            Ok(())
        } else {
            self.evaluate(definition, interval).and_then(|value| self.emit(value, results))
        };
        self.interval = self.interval.wrapping_add(1).max(1);
        let mut next = if self.earlier.len() + 1 >= definition.intervals {
            self.earlier.pop_front().unwrap_or_default()
        } else {
            Vec::new()
        };
        if definition.intervals > 1 {
            std::mem::swap(&mut next, &mut self.current);
            self.earlier.push_back(next);
        }
        self.current.clear();
        self.finest.retain(|_, levels| levels.prune());
        result
    }

    fn evaluate(&self, definition: &Definition, interval: Interval) -> Result<Number, String> {
        let inputs = Inputs { group: self, interval };
        match definition.function.evaluate(&inputs) {
            Ok(value) => {
                value.to_number().ok_or_else(|| format!("{:.60} isn't a finite number of 64 bits", value.to_string()))
            }
            Err(stop) => {
                let mut reason =
                    if let Stop::Failed(reason) = stop { reason } else { "it can't be evaluated" }.to_owned();
                definition.function.for_each_input(&mut |input| {
                    if let (Input::Free(name), Ok(Value::Nil)) = (input, inputs.get(input)) {
                        reason = format!("there is no sample of {name}");
                    }
                });
                Err(reason)
            }
        }
    }

    /// A database refuses a series whose type changes. So with a float among its inputs, or once
    /// it has had a float for a result, a group gives floats.
    fn emit(&mut self, value: Number, results: &mut Results) -> Result<(), String> {
        self.has_floats |= matches!(value, Number::Float(_));
        let value_type =
            if self.has_floats && !matches!(value, Number::Boolean(_)) { ValueType::Float } else { value.value_type() };
        let same_type = std::mem::replace(&mut self.result.fields[0].value_type, value_type) == value_type;
        let declared = self.declared.take().filter(|_| same_type).map_or_else(|| Declared::new(&self.result), Ok)?;
        results.sample(self.declared.insert(declared), value);
        Ok(())
    }

    /// The samples of one metric, or of all.
    fn values(&self, name: Option<usize>) -> Value<'_> {
        let entries = self
            .earlier
            .iter()
            .chain([&self.current])
            .flatten()
            .filter(|entry| name.is_none_or(|name| entry.0 as usize == name));
        let value = |entry: &Entry| if self.has_floats { Value::Float(entry.1.to_f64()) } else { entry.1.into() };
        Some(entries.map(value).collect::<Vec<_>>())
            .filter(|values| !values.is_empty())
            .map_or(Value::Nil, |values| Value::List(values.into()))
    }
}

/// What a function sees.
struct Inputs<'a> {
    group: &'a Group,
    interval: Interval,
}

impl Scope for Inputs<'_> {
    fn get(&self, input: &Input) -> Result<Value<'_>, Stop> {
        let (Input::Free(name), group) = (input, self.group) else { return Err(Stop::Unknown) };
        Ok(match name.as_str() {
            "values" => group.values(None),
            "metrics" => Value::map(
                group.names.iter().enumerate().map(|(index, name)| (name.as_str(), group.values(Some(index)))),
            ),
            "starttime" => Value::seconds(self.interval.start),
            "endtime" => Value::seconds(self.interval.end),
            _ => {
                group.names.iter().position(|known| known == name).map_or(Value::Nil, |index| group.values(Some(index)))
            }
        })
    }
}
