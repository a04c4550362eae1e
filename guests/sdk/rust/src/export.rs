//! Connects a guest's type to the component's exports.

use std::any::Any;
use std::cell::RefCell;
use std::marker::PhantomData;

use crate::bindings::lifecycle::exports::ccrt::guest::lifecycle;
use crate::{Config, Guest, Problem};

/// Exports a guest, with the traits that it implements besides [`Guest`].
///
/// `export!(Rate: Plan + Numbers);`
#[macro_export]
macro_rules! export {
    ($guest:ty: $first:ident $(+ $further:ident)*) => {
        #[doc(hidden)]
        pub type __CcrtExport = $crate::Export<$guest>;
        $crate::__export_one!(Guest);
        $crate::__export_one!($first);
        $($crate::__export_one!($further);)*
    };
}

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
    (Aggregator) => {
        $crate::__export_one!(aggregate, export_aggregate);
    };
    (Collector) => {
        $crate::__export_one!(collect, export_collect);
    };
    // Native linkers refuse the exports' names, and a guest's unit tests are native.
    ($module:ident, $macro:ident) => {
        #[cfg(target_family = "wasm")]
        $crate::bindings::$module::$macro!(__CcrtExport);
        #[cfg(not(target_family = "wasm"))]
        const _: () = {
            fn implements<T: $crate::bindings::$module::exports::ccrt::guest::$module::Guest>() {}
            let _ = implements::<__CcrtExport>;
        };
    };
}

/// Implements the generated traits for a guest that implements ours.
pub struct Export<G>(PhantomData<G>);

/// What a guest keeps about each series that it was sent, by id.
pub(crate) struct States<S>(Vec<Option<S>>);

impl<S> States<S> {
    pub(crate) fn insert(&mut self, id: u32, state: S) {
        if self.0.len() <= id as usize {
            self.0.resize_with(id as usize + 1, || None);
        }
        self.0[id as usize] = Some(state);
    }

    #[inline]
    pub(crate) fn get(&mut self, id: u32) -> Option<&mut S> {
        self.0.get_mut(id as usize)?.as_mut()
    }

    pub(crate) fn remove(&mut self, id: u32) {
        self.0.get_mut(id as usize).map(Option::take);
    }
}

thread_local! {
    static GUEST: RefCell<Option<Box<dyn Any>>> = const { RefCell::new(None) };
    static STATES: RefCell<Option<Box<dyn Any>>> = const { RefCell::new(None) };
}

pub(crate) fn with_guest<G: Guest, R>(call: impl FnOnce(&mut G) -> R) -> R {
    GUEST.with_borrow_mut(|guest| {
        call(guest.as_mut().and_then(|guest| guest.downcast_mut()).expect("the host calls `start` first"))
    })
}

pub(crate) fn with_states<G: Guest, S: 'static, R>(call: impl FnOnce(&mut G, &mut States<S>) -> R) -> R {
    STATES.with_borrow_mut(|states| {
        let states = states.get_or_insert_with(|| Box::new(States::<S>(Vec::new())));
        with_guest(|guest| call(guest, states.downcast_mut().expect("a guest is of one kind")))
    })
}

impl<G: Guest> lifecycle::Guest for Export<G> {
    fn start(json: String) -> Result<Vec<Problem>, Problem> {
        let mut config = Config { json, warnings: Vec::new() };
        GUEST.set(Some(Box::new(G::start(&mut config)?)));
        Ok(config.warnings)
    }
}
