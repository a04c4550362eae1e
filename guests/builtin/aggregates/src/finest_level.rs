//! Finds the finest level of the topology at which a group has a metric. Only that level counts,
//! since a node's total must not be added to the hardware threads that make it up.
//!
//! A group is the set of series that make one result of an aggregate. A level is a kind of hardware, such as core,
//! socket or node.

use std::cell::Cell;
use std::rc::Rc;

use ccrt_expr::HardwareLevel;

/// The record of the levels at which a group has series of one metric of one host, kept to know the finest.
pub(crate) struct MetricLevels {
    /// The distinct levels. Each is shared with the [`SeriesLevel`]s of its series, so that its
    /// reference count tells whether any of those series is left.
    present: Vec<Rc<HardwareLevel>>,
    /// The finest of the present levels.
    finest: Rc<Cell<HardwareLevel>>,
}

/// A series' handle for checking whether its samples count, which they do only at the metric's finest level.
pub(crate) struct SeriesLevel {
    own: Rc<HardwareLevel>,
    finest: Rc<Cell<HardwareLevel>>,
}

impl MetricLevels {
    /// Starts the record for a metric whose first series, which is yet to be added, has `level`.
    pub(crate) fn new(level: HardwareLevel) -> Self {
        Self { present: Vec::new(), finest: Rc::new(Cell::new(level)) }
    }

    /// Records a series at `level`. The series counts as present until the result is dropped.
    pub(crate) fn add_series(&mut self, level: HardwareLevel) -> SeriesLevel {
        self.finest.set(self.finest.get().min(level));
        let own = match self.present.iter().find(|present| ***present == level) {
            Some(present) => present.clone(),
            None => self.present.push_mut(Rc::new(level)).clone(),
        };
        SeriesLevel { own, finest: self.finest.clone() }
    }

    /// Forgets the levels whose [`SeriesLevel`]s have all been dropped. Returns whether any level is left.
    pub(crate) fn prune(&mut self) -> bool {
        self.present.retain(|level| Rc::strong_count(level) > 1);
        let Some(finest) = self.present.iter().min() else { return false };
        self.finest.set(**finest);
        true
    }
}

impl SeriesLevel {
    /// Returns whether the group has the same metric at a finer level, so that this series doesn't count.
    #[inline]
    pub(crate) fn is_superseded(&self) -> bool {
        *self.own > self.finest.get()
    }
}
