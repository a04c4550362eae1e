//! The raw bindings that are generated from the WIT interface, for guests (WebAssembly modules) that want whole batches
//! and series ids.
//!
//! Each export has its own module and macro, so that a guest exports only what it implements.
#![allow(missing_docs, clippy::all, reason = "generated code")]

wit_bindgen::generate!({ path: "wit", world: "host", additional_derives: [PartialEq] });

pub mod lifecycle {
    wit_bindgen::generate!({
        path: "wit",
        inline: "package ccrt:sdk-lifecycle; world only-lifecycle { export ccrt:guest/lifecycle@1.1.0; }",
        world: "ccrt:sdk-lifecycle/only-lifecycle",
        generate_all,
        pub_export_macro: true,
        export_macro_name: "export_lifecycle",
        default_bindings_module: "ccrt_guest::bindings::lifecycle",
    });
}

pub mod plan {
    wit_bindgen::generate!({
        path: "wit",
        inline: "package ccrt:sdk-plan; world only-plan { export ccrt:guest/plan@1.1.0; }",
        world: "ccrt:sdk-plan/only-plan",
        generate_all,
        with: { "ccrt:guest/types@1.1.0": crate::bindings::ccrt::guest::types },
        pub_export_macro: true,
        export_macro_name: "export_plan",
        default_bindings_module: "ccrt_guest::bindings::plan",
    });
}

pub mod numbers {
    wit_bindgen::generate!({
        path: "wit",
        inline: "package ccrt:sdk-numbers; world only-numbers { export ccrt:guest/numbers@1.1.0; }",
        world: "ccrt:sdk-numbers/only-numbers",
        generate_all,
        with: { "ccrt:guest/types@1.1.0": crate::bindings::ccrt::guest::types },
        pub_export_macro: true,
        export_macro_name: "export_numbers",
        default_bindings_module: "ccrt_guest::bindings::numbers",
    });
}

pub mod messages {
    wit_bindgen::generate!({
        path: "wit",
        inline: "package ccrt:sdk-messages; world only-messages { export ccrt:guest/messages@1.1.0; }",
        world: "ccrt:sdk-messages/only-messages",
        generate_all,
        with: { "ccrt:guest/types@1.1.0": crate::bindings::ccrt::guest::types },
        pub_export_macro: true,
        export_macro_name: "export_messages",
        default_bindings_module: "ccrt_guest::bindings::messages",
    });
}

pub mod samples {
    wit_bindgen::generate!({
        path: "wit",
        inline: "package ccrt:sdk-samples; world only-samples { export ccrt:guest/samples@1.1.0; }",
        world: "ccrt:sdk-samples/only-samples",
        generate_all,
        with: { "ccrt:guest/types@1.1.0": crate::bindings::ccrt::guest::types },
        pub_export_macro: true,
        export_macro_name: "export_samples",
        default_bindings_module: "ccrt_guest::bindings::samples",
    });
}

pub mod shared_plans {
    wit_bindgen::generate!({
        path: "wit",
        inline: "package ccrt:sdk-shared-plans; world only-shared-plans { export ccrt:guest/shared-plans@1.1.0; }",
        world: "ccrt:sdk-shared-plans/only-shared-plans",
        generate_all,
        pub_export_macro: true,
        export_macro_name: "export_shared_plans",
        default_bindings_module: "ccrt_guest::bindings::shared_plans",
    });
}

pub mod timer {
    wit_bindgen::generate!({
        path: "wit",
        inline: "package ccrt:sdk-timer; world only-timer { export ccrt:guest/timer@1.1.0; }",
        world: "ccrt:sdk-timer/only-timer",
        generate_all,
        with: { "ccrt:guest/types@1.1.0": crate::bindings::ccrt::guest::types },
        pub_export_macro: true,
        export_macro_name: "export_timer",
        default_bindings_module: "ccrt_guest::bindings::timer",
    });
}

pub mod aggregate {
    wit_bindgen::generate!({
        path: "wit",
        inline: "package ccrt:sdk-aggregate; world only-aggregate { export ccrt:guest/aggregate@1.1.0; }",
        world: "ccrt:sdk-aggregate/only-aggregate",
        generate_all,
        with: { "ccrt:guest/types@1.1.0": crate::bindings::ccrt::guest::types },
        pub_export_macro: true,
        export_macro_name: "export_aggregate",
        default_bindings_module: "ccrt_guest::bindings::aggregate",
    });
}

pub mod collect {
    wit_bindgen::generate!({
        path: "wit",
        inline: "package ccrt:sdk-collect; world only-collect { export ccrt:guest/collect@1.1.0; }",
        world: "ccrt:sdk-collect/only-collect",
        generate_all,
        with: { "ccrt:guest/types@1.1.0": crate::bindings::ccrt::guest::types },
        pub_export_macro: true,
        export_macro_name: "export_collect",
        default_bindings_module: "ccrt_guest::bindings::collect",
    });
}
