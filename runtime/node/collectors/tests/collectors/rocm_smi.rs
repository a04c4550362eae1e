//! Tests the collector `rocm_smi` against `mocks/rsmi.c`, a library with ROCm SMI's interface.
//!
//! `round()` calls the collector once, ten simulated seconds after the previous call. It returns the collector's lines,
//! and then any error.

use crate::support::{CollectorFixture, assert_lines, lines_containing, strip_tags};

/// A file whose folder shows that the kernel module is loaded.
const DRIVER_FILE: &str = "sys/module/amdgpu/initstate";

/// Returns a node with the driver and the mock library. `options` are further members of the collector's JSON object.
fn rocm_node(options: &str) -> CollectorFixture {
    let mut node = CollectorFixture::new("rocm_smi", &format!(r#"{{"library_path": "$ROOT/rsmi.so", {options}}}"#));
    node.build_mock_library("rsmi").write(DRIVER_FILE, "live");
    node
}

/// The mock sets each field to half of its offset in bytes in `rocm_smi.h`.
#[test]
fn every_metric_comes_from_its_field() {
    let mut node = rocm_node(r#""exclude_devices": ["00000001:c2:1a.2"]"#);
    assert_lines(
        strip_tags(",type=accelerator,type-id=0", node.round()),
        "rocm_gfx_util value=8u
        rocm_umc_util value=9u
        rocm_mm_util value=10u
        rocm_avg_power value=11u
        rocm_temp_mem value=4u
        rocm_temp_hotspot value=3u
        rocm_temp_edge value=2u
        rocm_temp_vrgfx value=5u
        rocm_temp_vrsoc value=6u
        rocm_temp_vrmem value=7u
        rocm_gfx_clock value=20u
        rocm_soc_clock value=21u
        rocm_u_clock value=22u
        rocm_v0_clock value=23u
        rocm_v1_clock value=25u
        rocm_d0_clock value=24u
        rocm_d1_clock value=26u
        rocm_temp_hbm,stype=device,stype-id=0 value=44u
        rocm_temp_hbm,stype=device,stype-id=1 value=45u
        rocm_temp_hbm,stype=device,stype-id=2 value=46u
        rocm_temp_hbm,stype=device,stype-id=3 value=47u",
    );
    assert_eq!(node.write("base", "50").round()[0], "rocm_gfx_util,type=accelerator,type-id=0 value=58u");
    assert_eq!(node.last_meta(), "group=AMD source=RocmSmiCollector");
}

#[test]
fn addresses_serials_and_absent_fields() {
    let options = r#""exclude_devices": [0], "use_pci_info_as_type_id": true, "add_serial_meta": true,
        "exclude_metrics": ["rocm_umc_util"]"#;
    let mut second = rocm_node(options);
    let lines = strip_tags(",type=accelerator,type-id=00000001:C2:1A.2", second.round());
    assert_eq!((lines_containing("_util", &lines), lines.len()), (vec!["rocm_gfx_util value=8u".into()], 18));
    assert_eq!(second.last_meta(), "group=AMD serial=S1 source=RocmSmiCollector");
}

#[test]
fn it_starts_later_and_outlives_a_lost_gpu() {
    let mut node = rocm_node(r#""add_pci_info_tag": true"#);
    assert_eq!(node.remove("sys").round(), ["ROCm SMI: the amdgpu driver isn't loaded"]);
    assert_eq!(node.write(DRIVER_FILE, "coming").write("no_driver", "1").round(), ["ROCm SMI: can't start: no driver"]);
    assert_eq!(node.remove("no_driver").write("gpus", "0").round(), ["ROCm SMI: it finds no GPU"]);

    let lines = node.remove("gpus").write("lost", "0").round();
    assert_eq!(lines[0], "rocm_gfx_util,pci_identifier=00000001:C2:1A.2,type=accelerator,type-id=1 value=8u");
    assert_eq!(lines.last().unwrap(), "GPU 0: can't read its metrics: no file");
    assert_eq!(node.remove("lost").round().len(), 21 + 19);
    assert_eq!(node.take_calls(), ["init", "init", "shut_down", "init"]);
}

#[test]
fn another_library_is_refused() {
    let mut node = CollectorFixture::new("rocm_smi", r#"{"library_path": "$ROOT/nvml.so"}"#);
    assert_eq!(
        node.build_mock_library("nvml").write(DRIVER_FILE, "live").probe(),
        "ROCm SMI: /nvml.so: it has no function rsmi_init"
    );
}
