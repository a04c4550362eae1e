//! Tests the collector `nvidia` against `mocks/nvml.c`, a library with NVML's interface.
//!
//! `round()` calls the collector once, ten simulated seconds after the previous call. It returns the collector's lines,
//! and then any error.

use crate::support::{CollectorFixture, assert_lines, config_messages, lines_containing, strip_tags};

/// Returns a node with the mock library. `options` are further members of the collector's JSON object.
fn nvidia_node(options: &str) -> CollectorFixture {
    let mut node = CollectorFixture::new("nvidia", &format!(r#"{{"library_path": "$ROOT/nvml.so", {options}}}"#));
    node.build_mock_library("nvml");
    node
}

#[test]
fn every_metric_of_a_gpu() {
    let mut node = nvidia_node(r#""exclude_devices": ["1"]"#);
    assert_eq!(
        lines_containing("energy", &node.round()),
        ["nv_energy_abs,type=accelerator,type-id=0,unit=Joules value=5u"]
    );
    assert!(node.last_round.is_baseline);
    assert_lines(
        strip_tags(",type=accelerator,type-id=0", node.write("energy", "2505000").round()),
        r#"nv_util,unit=% value=90
        nv_mem_util,unit=% value=40
        nv_encoder_util,unit=% value=5
        nv_decoder_util,unit=% value=6
        nv_fb_mem_total,unit=MByte value=4096
        nv_fb_mem_used,unit=MByte value=100.5
        nv_bar1_mem_total,unit=MByte value=64
        nv_bar1_mem_used,unit=MByte value=2
        nv_temp,unit=degC value=60
        nv_fan,unit=% value=30
        nv_ecc_mode value="ON"
        nv_perf_state value="P2"
        nv_power_usage,unit=watts value=250.5
        nv_power_max_limit,unit=watts value=400
        nv_graphics_clock,unit=MHz value=1000
        nv_sm_clock,unit=MHz value=1001
        nv_mem_clock,unit=MHz value=1002
        nv_video_clock,unit=MHz value=1003
        nv_max_graphics_clock,unit=MHz value=2000
        nv_max_sm_clock,unit=MHz value=2001
        nv_max_mem_clock,unit=MHz value=2002
        nv_max_video_clock,unit=MHz value=2003
        nv_ecc_uncorrected_error value=8
        nv_ecc_corrected_error value=7
        nv_remapped_rows_corrected value=3
        nv_remapped_rows_uncorrected value=4
        nv_remapped_rows_pending value=1i
        nv_remapped_rows_failure value=0i
        nv_compute_processes value=2i
        nv_graphics_processes value=0i
        nv_violation_power,unit=sec value=0
        nv_violation_thermal,unit=sec value=0.5
        nv_violation_sync_boost,unit=sec value=1
        nv_violation_board_limit,unit=sec value=1.5
        nv_violation_low_util,unit=sec value=2
        nv_violation_reliability,unit=sec value=2.5
        nv_violation_below_app_clock,unit=sec value=5
        nv_violation_below_base_clock,unit=sec value=5.5
        nv_energy_abs,unit=Joules value=2505u
        nv_energy,unit=Joules value=2500u
        nv_average_power,unit=watts value=250u
        nv_nvlink_replay_errors,stype=nvlink,stype-id=1 value=10u
        nv_nvlink_recovery_errors,stype=nvlink,stype-id=1 value=11u
        nv_nvlink_crc_flit_errors,stype=nvlink,stype-id=1 value=12u
        nv_nvlink_crc_errors,stype=nvlink,stype-id=1 value=13u
        nv_nvlink_ecc_errors,stype=nvlink,stype-id=1 value=14u
        nv_nvlink_replay_errors,stype=nvlink,stype-id=3 value=30u
        nv_nvlink_recovery_errors,stype=nvlink,stype-id=3 value=31u
        nv_nvlink_crc_flit_errors,stype=nvlink,stype-id=3 value=32u
        nv_nvlink_crc_errors,stype=nvlink,stype-id=3 value=33u
        nv_nvlink_ecc_errors,stype=nvlink,stype-id=3 value=34u
        nv_nvlink_replay_errors_sum,stype=nvlink value=40u
        nv_nvlink_recovery_errors_sum,stype=nvlink value=42u
        nv_nvlink_crc_flit_errors_sum,stype=nvlink value=44u
        nv_nvlink_crc_errors_sum,stype=nvlink value=46u
        nv_nvlink_ecc_errors_sum,stype=nvlink value=48u"#,
    );
    assert_eq!(node.last_meta(), "group=Nvidia source=NvidiaCollector");
    assert_eq!(lines_containing("energy", &node.write("energy", "1000").round()).len(), 1, "the driver was reloaded");
}

#[test]
fn addresses_meta_and_exclusions() {
    let options = r#""exclude_devices": ["0000000:3b:00.0"], "use_pci_info_as_type_id": true, "add_pci_info_tag": true,
        "add_uuid_meta": true, "add_board_number_meta": true, "add_serial_meta": true,
        "exclude_metrics": ["nv_mem_util", "nv_nvlink_crc_errors"]"#;
    let mut second = nvidia_node(options);
    let lines = strip_tags(",type=accelerator,type-id=00000000:3C:00.0", second.round());
    assert_eq!(lines[..2], ["nv_util,unit=% value=90", "nv_encoder_util,unit=% value=5"]);
    assert_eq!(lines_containing("nv_ecc", &lines), ["nv_ecc_mode value=\"N/A\""]);
    assert!(["nv_fan", "crc_errors", "mig"].iter().all(|part| lines_containing(part, &lines).is_empty()));
    assert_eq!(second.last_meta(), "board_number=B1 group=Nvidia serial=S1 source=NvidiaCollector uuid=GPU-1");

    let tagged = nvidia_node(r#""add_pci_info_tag": true"#).round();
    assert_eq!(tagged[0], "nv_util,pci_identifier=00000000:3B:00.0,type=accelerator,type-id=0,unit=% value=90");
    assert!(
        config_messages("nvidia", r#"{"exclude_devices": ["gpu0"]}"#).contains("expected an index, or a PCI address")
    );
}

#[test]
fn mig_instances_by_index_uuid_and_slice() {
    // Each row has an option, the ids of the two instances, and the last series' meta entry `uuid`.
    for (option, ids, uuid) in [
        ("", ["0", "2"], "MIG-1-2"),
        (r#""use_uuid_for_mig_device": true"#, ["MIG-1-0", "MIG-1-2"], "GPU-1"),
        (r#""use_slice_for_mig_device": true"#, ["1g.5gb", "3g.5gb"], "MIG-1-2"),
    ] {
        let mut node = nvidia_node(&format!(r#""process_mig_devices": true, "add_uuid_meta": true, {option}"#));
        let expected = ids.map(|id| {
            let tags = format!("stype=mig,stype-id={id},type=accelerator,type-id=1");
            [
                format!("nv_fb_mem_total,{tags},unit=MByte value=512"),
                format!("nv_fb_mem_used,{tags},unit=MByte value=100.5"),
                format!("nv_ecc_mode,{tags} value=\"N/A\""),
                format!("nv_compute_processes,{tags} value=2i"),
            ]
        });
        assert_eq!(lines_containing("stype=mig", &node.round()), expected.concat());
        assert!(node.last_meta().ends_with(&format!("uuid={uuid}")));
        assert!(lines_containing("stype=mig", &node.write("mig", "0").round()).is_empty());
    }
}

#[test]
fn a_lost_gpu_or_a_failing_query_silences_nothing_else() {
    let mut node = nvidia_node("");
    node.round();
    let lines = node.write("lost", "0").round();
    assert_eq!(lines_containing("nv_temp", &lines), ["nv_temp,type=accelerator,type-id=1,unit=degC value=61"]);
    assert!(lines.last().unwrap().starts_with("GPU 0: device fell off the bus"), "{lines:?}");

    let lines = node.remove("lost").write("power_status", "999").round();
    assert_eq!(lines_containing("nv_temp", &lines).len(), 2);
    assert_eq!(lines_containing("nv_energy,", &lines), ["nv_energy,type=accelerator,type-id=1,unit=Joules value=0u"]);
    assert!(lines.last().unwrap().starts_with("GPU 0: nv_power_usage: "), "{lines:?}");

    assert_eq!(
        lines_containing("nv_nvlink_replay", &node.write("lost_link", "1").round()),
        [
            "nv_nvlink_replay_errors,stype=nvlink,stype-id=3,type=accelerator,type-id=0 value=30u",
            "nv_nvlink_replay_errors_sum,stype=nvlink,type=accelerator,type-id=1 value=0u",
        ]
    );
}

#[test]
fn it_starts_once_the_library_and_the_driver_are_there() {
    let mut node = CollectorFixture::new("nvidia", r#"{"library_path": "$ROOT/nvml.so"}"#);
    node.collector.open();
    assert!(node.probe().starts_with("NVML: can't load the library: /nvml.so: "));
    assert_eq!(node.build_mock_library("nvml").write("no_driver", "1").round(), ["NVML: NVIDIA driver is not loaded"]);
    assert_eq!(node.remove("no_driver").write("gpus", "0").round(), ["NVML: it finds no GPU"]);
    assert_eq!(node.remove("gpus").probe(), "works");
}
