//! Tests the collector `customcmd`, which reads line protocol from files and from the output of commands.

use serde_json::json;

use crate::lines::without_times;
use crate::node::{RUN_ONCE, config_text, node_directory};

#[test]
fn good_lines_survive_bad_lines_and_bad_commands() {
    let dir = node_directory();
    dir.write("a.lp", "\u{feff}file value=1 1700000000\r\nbad\r\nunwanted value=2\r\n")
        .write("hang.sh", "echo early value=1; sleep 600");
    let commands =
        json!(["sh hang.sh", "echo plain,k=$HOME value=3i", ["printf", "listed value=%s\\n", "4"], "false", "./none"]);
    let options =
        json!({"files": ["a.lp", "none.lp"], "commands": commands, "exclude_metrics": ["unwanted"], "timeout": "3s"});
    dir.write("c.json", config_text(&json!({"collectors": {"customcmd": options}})));

    let run = dir.run(RUN_ONCE).expect(
        0,
        &[
            "a.lp: line 2: there is no field",
            "none.lp: No such file",
            "sh: it didn't end within 3.0s",
            "false: exit status: 1",
        ],
    );
    assert_eq!(
        without_times(&run.stdout),
        ["file,hostname=node01 value=1", "plain,hostname=node01,k=$HOME value=3i", "listed,hostname=node01 value=4"]
    );
    assert!(run.stdout.starts_with("file,hostname=node01 value=1 1700000000000000000\n"));
}

#[test]
fn check_runs_no_command() {
    let dir = node_directory();
    let collectors = json!({"customcmd": {"commands": ["touch ran"]}, "shell": {"command": "touch ran"}});
    dir.write("c.json", config_text(&json!({"collectors": collectors})))
        .run(&["check", "--config", "c.json"])
        .expect(0, &[]);
    assert!(!dir.path("ran").exists());
}
