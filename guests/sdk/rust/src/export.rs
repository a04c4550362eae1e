//! Connects a guest's type to the component's exports.
//!
//! A guest is a WebAssembly module, and the host is the ccrt process that runs it.

use std::any::Any;
use std::cell::RefCell;
use std::marker::PhantomData;

use crate::bindings::lifecycle::exports::ccrt::guest::lifecycle;
use crate::{Config, Guest, Problem, ValueType};

/// Exports a guest, with the traits that it implements besides [`Guest`].
///
/// An example is `export!(Rate: Plan + Numbers);`.
#[macro_export]
macro_rules! export {
    ($guest:ty: $first:ident $(+ $further:ident)*) => {
        #[doc(hidden)]
        pub type __CcrtExport = $crate::Export<$guest>;
        #[doc(hidden)]
        pub type __CcrtViewsExport = $crate::ViewsExport<$guest, $crate::__numbers_support!($first $($further)*)>;
        $crate::__export_one!(Guest);
        $crate::__export_one!($first);
        $($crate::__export_one!($further);)*
    };
}

/// Gives the marker type that says whether `Numbers` is among a guest's traits.
#[doc(hidden)]
#[macro_export]
macro_rules! __numbers_support {
    () => { $crate::WithoutNumbers };
    (Numbers $($further:ident)*) => { $crate::WithNumbers };
    ($other:ident $($further:ident)*) => { $crate::__numbers_support!($($further)*) };
}

/// Exports the WIT interface that belongs to one of the SDK's traits.
#[doc(hidden)]
#[macro_export]
macro_rules! __export_one {
    (Guest) => {
        $crate::__export_one!(lifecycle, export_lifecycle);
    };
    (Plan) => {
        $crate::__export_one!(plan, export_plan);
    };
    (Numbers) => {
        $crate::__export_one!(numbers, export_numbers);
    };
    (Messages) => {
        $crate::__export_one!(messages, export_messages);
    };
    (SharedPlan) => {
        $crate::__export_one!(plan, export_plan);
        $crate::__export_one!(shared_plans, export_shared_plans);
    };
    (Views) => {
        $crate::__export_one!(samples, export_samples, __CcrtViewsExport);
        $crate::__export_one!(messages, export_messages, __CcrtViewsExport);
    };
    (Timer) => {
        $crate::__export_one!(timer, export_timer);
    };
    (Aggregator) => {
        $crate::__export_one!(aggregate, export_aggregate);
    };
    (Collector) => {
        $crate::__export_one!(collect, export_collect);
    };
    ($module:ident, $macro:ident) => {
        $crate::__export_one!($module, $macro, __CcrtExport);
    };
    // Native linkers refuse the exports' names, and a guest's unit tests are native. A native build
    // therefore only checks that the guest implements the trait.
    ($module:ident, $macro:ident, $adapter:ident) => {
        #[cfg(target_family = "wasm")]
        $crate::bindings::$module::$macro!($adapter);
        #[cfg(not(target_family = "wasm"))]
        const _: () = {
            fn implements<T: $crate::bindings::$module::exports::ccrt::guest::$module::Guest>() {}
            let _ = implements::<$adapter>;
        };
    };
}

/// The adapter through which the host calls a guest `G`, set up by `export!`. It implements the traits that are
/// generated from the WIT interface, by calling `G`'s implementations of this SDK's simpler traits.
pub struct Export<G>(PhantomData<G>);

/// A guest's state for one series, and the value type that is needed to decode the series' samples from their 64 bits.
pub(crate) struct TypedSeriesState<S> {
    pub(crate) value_type: ValueType,
    pub(crate) state: S,
}

/// The state of each series whose samples the guest takes, indexed by the series' id.
pub(crate) struct SeriesStateTable<S>(Vec<Option<TypedSeriesState<S>>>);

impl<S> SeriesStateTable<S> {
    pub(crate) fn insert(&mut self, id: u32, state: TypedSeriesState<S>) {
        if self.0.len() <= id as usize {
            self.0.resize_with(id as usize + 1, || None);
        }
        self.0[id as usize] = Some(state);
    }

    #[inline]
    pub(crate) fn get_mut(&mut self, id: u32) -> Option<&mut TypedSeriesState<S>> {
        self.0.get_mut(id as usize)?.as_mut()
    }

    fn remove(&mut self, id: u32) {
        if let Some(entry) = self.0.get_mut(id as usize) {
            *entry = None;
        }
    }
}

// A static can't be generic, so these two hold their values as `Any`.
thread_local! {
    /// The guest, from `start` on.
    static GUEST: RefCell<Option<Box<dyn Any>>> = const { RefCell::new(None) };
    /// The guest's [`SeriesStateTable`], from its first use on.
    static STATES: RefCell<Option<Box<dyn Any>>> = const { RefCell::new(None) };
}

/// Calls `call` with the running guest.
pub(crate) fn with_guest<G: Guest, R>(call: impl FnOnce(&mut G) -> R) -> R {
    GUEST.with_borrow_mut(|guest| {
        let guest = guest.as_mut().and_then(|guest| guest.downcast_mut());
        call(guest.expect("the host calls `start` first"))
    })
}

/// Calls `call` with the running guest and the states of its series, which are of type `S`.
pub(crate) fn with_states<G: Guest, S: 'static, R>(call: impl FnOnce(&mut G, &mut SeriesStateTable<S>) -> R) -> R {
    with_state_table(|states| with_guest(|guest| call(guest, states)))
}

/// Calls `call` with the states of the guest's series, which are of type `S`.
#[inline]
pub(crate) fn with_state_table<S: 'static, R>(call: impl FnOnce(&mut SeriesStateTable<S>) -> R) -> R {
    STATES.with_borrow_mut(|states| {
        let states = states.get_or_insert_with(|| Box::new(SeriesStateTable::<S>(Vec::new())));
        call(states.downcast_mut().expect("a guest is of one kind"))
    })
}

/// Drops the states of series that the host no longer sends.
pub(crate) fn retire_series<G: Guest, S: 'static>(ids: &[u32]) {
    with_states::<G, S, _>(|_, states| {
        for &id in ids {
            states.remove(id);
        }
    });
}

impl<G: Guest> lifecycle::Guest for Export<G> {
    fn start(json: String) -> Result<Vec<Problem>, Problem> {
        let mut config = Config { json, warnings: Vec::new() };
        let guest = G::start(&mut config)?;
        GUEST.set(Some(Box::new(guest)));
        Ok(config.warnings)
    }
}
