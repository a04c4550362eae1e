//! Tests the collector `topprocs` on a tree of processes in `/proc`.
//!
//! `round()` calls the collector once, ten simulated seconds after the previous call. It returns the collector's lines,
//! and then any error.

use crate::support::{CollectorFixture, assert_lines, config_messages, strip_tags};

/// The CPU time and the start of a process, in clock ticks.
#[derive(Clone, Copy)]
struct ProcessTicks {
    user: u64,
    system: u64,
    /// The time from the node's boot to the start of the process.
    start: u64,
}

const IDLE: ProcessTicks = ProcessTicks { user: 0, system: 0, start: 0 };

/// Returns a node that has been up for 100,000 ticks, and has no processes.
fn topprocs_node(options: &str) -> CollectorFixture {
    let mut node = CollectorFixture::new("topprocs", options);
    let seconds = 100_000.0 / rustix::param::clock_ticks_per_second() as f64;
    node.write("proc/uptime", &format!("{seconds:.2} 0.00\n"));
    node
}

fn write_process(node: &mut CollectorFixture, pid: u32, name: &str, ticks: ProcessTicks) {
    let ProcessTicks { user, system, start } = ticks;
    let later_fields = " 0".repeat(30);
    let line = format!("{pid} ({name}) S 1 1 1 0 -1 0 0 0 0 0 {user} {system} 0 0 20 0 1 0 {start}{later_fields}\n");
    node.write(&format!("proc/{pid}/stat"), &line);
}

/// Returns a node with four processes, of which the youngest has the least CPU time but the highest share.
fn busy_node(options: &str) -> CollectorFixture {
    let mut node = topprocs_node(options);
    write_process(&mut node, 1, "init", ProcessTicks { user: 1000, system: 0, start: 0 });
    write_process(&mut node, 20, "sshd", ProcessTicks { user: 2000, system: 0, start: 100 });
    write_process(&mut node, 300, "my \"job\"", ProcessTicks { user: 0, system: 25_000, start: 50_000 });
    write_process(&mut node, 4000, "lmp", ProcessTicks { user: 800, system: 100, start: 99_000 });
    node
}

#[test]
fn topprocs_ranks_names() {
    let mut node = busy_node(r#"{"num_procs": 3}"#);
    assert_lines(
        strip_tags(",type=node", node.round()),
        r#"topproc1 value="lmp"
        topproc2 value="my \"job\""
        topproc3 value="sshd""#,
    );
    assert_eq!(busy_node("{}").round().len(), 2);

    node.remove("proc/20").remove("proc/300").remove("proc/4000");
    assert_eq!(node.round(), ["topproc1,type=node value=\"init\""]);
    assert_eq!(node.last_meta(), "group=TopProcs source=TopProcsCollector");
    assert!(
        config_messages("topprocs", r#"{"num_procs": 11}"#)
            .starts_with("c.json:1:15: num_procs: expected a number from 1 to 10")
    );
}

#[test]
fn topprocs_skips_processes_that_have_ended_or_are_malformed() {
    let mut node = topprocs_node(r#"{"num_procs": 10}"#);
    for (pid, line) in (1..).zip(["", "(a) S", "2 )a( S", "3 (a)", "4 (a)é", "é(a) S", "6 (a) S 1"]) {
        node.write(&format!("proc/{pid}/stat"), line);
    }
    node.write("proc/8/status", "");
    write_process(&mut node, 9, "a) (b\n", IDLE);
    write_process(&mut node, 10, "started after the uptime", ProcessTicks { user: 5, system: 0, start: 200_000 });

    assert_lines(
        strip_tags(",type=node", node.round()),
        r#"topproc1 value="a) (b?"
        topproc2 value="started after the uptime""#,
    );
}

#[test]
fn topprocs_gives_up_on_a_process_that_blocks() {
    let mut node = busy_node(r#"{"timeout": "20ms"}"#);
    assert_eq!(node.make_blocking("proc/20/stat").round(), ["/proc: no answer within 20ms"]);
}
