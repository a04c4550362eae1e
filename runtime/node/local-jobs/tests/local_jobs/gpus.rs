//! Tests which GPUs a job gets, and under which ids.

use crate::node::{ALICE, FixtureNode, SCOPE};

/// Returns a node whose GPUs 0 and 1 have the minor numbers 1 and 0. A GPU before those is excluded.
fn nvidia_node() -> FixtureNode {
    let node = FixtureNode::new();
    for (bus, minor, uuid, excluded) in [("01", 2, "x", "Yes"), ("3b", 1, "aa", "No"), ("af", 0, "??", "No")] {
        let text = format!("GPU UUID: \t GPU-{uuid}\nDevice Minor: \t {minor}\nGPU Excluded:\t {excluded}\n");
        node.write(&format!("proc/driver/nvidia/gpus/0000:{bus}:00.0/information"), text);
    }
    node
}

const FIRST_GPU: &str = "00000000:3B:00.0=12 0=12 GPU-aa=12";
const SECOND_GPU: &str = "00000000:AF:00.0=12 1=12";

#[test]
fn slurms_numbers_follow_the_bus_unless_gres_conf_lists_the_files() {
    for (gres_conf, expected) in [
        ("", FIRST_GPU),
        ("AutoDetect=nvml\nName=gpu File=/dev/nvidia[0-1]", FIRST_GPU),
        ("NodeName=g[1-4] Name=gpu File=/dev/nvidia[0-1]", SECOND_GPU),
    ] {
        let mut node = nvidia_node();
        node.write("etc/slurm/gres.conf", gres_conf);
        node.add_job(12, "0", "SLURM_JOB_GPUS=0 SLURM_STEP_GPUS=1 CUDA_VISIBLE_DEVICES=1");
        node.expect("accelerator/", expected);
    }
}

#[test]
fn a_step_ignores_the_list_from_the_batch_node_and_its_job_keeps_the_gpu() {
    let mut node = nvidia_node();
    let job = format!("{SCOPE}/job_12");
    node.add_step(&job, "12.0", 120, ALICE, "0", "SLURM_JOB_NUM_NODES=2 SLURM_JOB_GPUS=0");
    node.add_step(&job, "12.1", 122, ALICE, "0", "SLURM_JOB_NUM_NODES=2 SLURM_JOB_GPUS=0 SLURM_STEP_GPUS=1");
    node.expect("accelerator/", SECOND_GPU);
    node.remove(&format!("{job}/step_1"));
    node.expect("accelerator/", SECOND_GPU);
}

#[test]
fn a_gpu_that_is_claimed_twice_shared_or_missing_has_no_owner() {
    let mut node = nvidia_node();
    node.add_job(12, "0", "SLURM_JOB_GPUS=0,1,7,-1,x,99999999999");
    node.add_job(13, "1", "SLURM_JOB_GPUS=1");
    node.expect("accelerator/", FIRST_GPU);
    node.remove(&format!("{SCOPE}/job_13"));
    node.add_job(14, "1", "SLURM_JOB_GPUS=0 SLURM_SHARDS_ON_NODE=1");
    node.expect("accelerator/", SECOND_GPU);
    node.remove(&format!("{SCOPE}/job_12"));
    node.expect("accelerator/", "");
}

#[test]
fn no_gpu_is_given_out_where_one_is_divided() {
    let mut node = nvidia_node();
    node.write("proc/driver/nvidia/capabilities/gpu1/mig/gi3/access", "");
    node.add_job(12, "0", "SLURM_JOB_GPUS=1");
    node.expect("", "hwthread/0=12");
}

#[test]
fn amds_gpus_have_an_index_and_an_address_and_others_only_an_index() {
    let mut node = FixtureNode::new();
    node.write("sys/bus/pci/drivers/amdgpu/0000:c1:00.0/drm/renderD128/dev", "");
    node.write("sys/bus/pci/drivers/amdgpu/0000:03:00.0/drm/renderD129/dev", "");
    node.write("etc/slurm/gres.conf", "Name=gpu File=/dev/dri/renderD[128-129]");
    node.add_job(12, "0", "SLURM_JOB_GPUS=0");
    node.expect("accelerator/", "00000000:C1:00.0=12 1=12");

    let mut node = FixtureNode::new();
    node.add_job(12, "0", "SLURM_JOB_GPUS=2");
    node.expect("accelerator/", "2=12");
}
