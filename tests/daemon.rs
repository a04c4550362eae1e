//! Tests the agent as a service, and the commands that help to set one up.
//!
//! A *round* is one call of a collector. A *part* is anything with counters in the agent's status, such as a collector
//! or a sink. The first argument of `expect` is the exit code.

use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::os::unix::net::UnixDatagram;

use ccrt_api::PartKind::Collector;
use ccrt_message::Message;
use serde_json::json;

use crate::lines::{parse, show};
use crate::node::{RUN_ONCE, config_text, node_directory};
use crate::numbered::numbered;
use crate::servers::database::MockDatabase;
use crate::servers::process::{WAIT_LIMIT, wait_for_match, wait_until};
use crate::support::{FinishedRun, RUNTIME_BINARY, TestDirectory, compatibility_data, repository_path};
use crate::test_agent::{TestAgent, eager_sink};

/// Returns the entry `key` of each thread's `status` file in `/proc`. Equal neighbours are merged, so there is one
/// entry if all threads agree.
fn thread_status(agent: &TestAgent, key: &str) -> Vec<String> {
    let tasks = std::fs::read_dir(format!("/proc/{}/task", agent.pid().as_raw_nonzero())).unwrap().flatten();
    let statuses = tasks.filter_map(|task| std::fs::read_to_string(task.path().join("status")).ok());
    let entry =
        |status: String| status.lines().find_map(|line| line.strip_prefix(key)).unwrap().trim().replace('\t', " ");
    let mut entries: Vec<_> = statuses.map(entry).collect();
    entries.dedup();
    entries
}

#[test]
#[cfg_attr(not(has_compat_data), ignore = "CCRT_COMPAT_DATA isn't set")]
fn every_sites_files_pass_the_check_with_each_of_their_collectors_files() {
    let sites = compatibility_data("site-configs");
    let mut checked = 0;
    for folder in sites.read_dir().unwrap().flatten().filter(|entry| entry.path().is_dir()) {
        let dir = node_directory();
        let files = folder.path().read_dir().unwrap().flatten().collect::<Vec<_>>();
        let name = |file: &std::fs::DirEntry| file.file_name().into_string().unwrap();
        let copy = |file: &std::fs::DirEntry, to: &str| {
            dir.write(to, std::fs::read(file.path()).unwrap());
        };
        for file in files.iter() {
            copy(file, &name(file));
        }

        // One main file has paths in its author's home, to files that were published under other names.
        let main = dir.read("config.json").replace("sinks2.json", "sinks.json");
        let without_folders: Vec<_> = main.split('"').map(|part| part.rsplit('/').next().unwrap()).collect();
        dir.write("config.json", without_folders.join("\""));

        // Each file of sinks or collectors takes its turn as the one that the main file names.
        for file in &files {
            let first = files.iter().find(|file| name(file).starts_with("collectors")).unwrap();
            for section in ["sinks", "collectors"] {
                if !name(file).starts_with(section) {
                    continue;
                }
                copy(first, "collectors.json");
                copy(file, &format!("{section}.json"));
                dir.run(&["check", "--config", "config.json", "--root", "."])
                    .expect(0, &["the configuration is valid"]);
                if section == "collectors" {
                    checked += 1;
                }
            }
        }
    }
    assert_eq!(checked, 12);
}

/// Reads notices for systemd from `socket` until one contains `words`, and returns that one.
fn wait_for_notice(socket: &UnixDatagram, words: &str) -> String {
    let mut buffer = [0; 1000];
    for _ in 0..3000 {
        let length = socket.recv(&mut buffer).unwrap();
        let notice = String::from_utf8_lossy(&buffer[..length]);
        if notice.contains(words) {
            return notice.into_owned();
        }
    }
    panic!("no notice contains {words:?}");
}

#[test]
fn systemd_hears_of_readiness_status_reloads_and_the_stop() {
    let mut agent = TestAgent::new(json!({}));
    let path = agent.dir.path("notify");
    let socket = UnixDatagram::bind(&path).unwrap();
    socket.set_read_timeout(Some(WAIT_LIMIT)).unwrap();
    let hear = |words: &str| wait_for_notice(&socket, words);

    agent.start_with(&[("NOTIFY_SOCKET", path.to_str().unwrap()), ("WATCHDOG_USEC", "900000")]);
    assert_eq!(hear("READY=1"), "WATCHDOG=1\nSTATUS=0 delivered, 0 waiting, 0 lost\nREADY=1\n");

    agent.write(numbered(0..3));
    assert!(hear("STATUS=3 delivered").contains("WATCHDOG=1"));

    rustix::process::kill_process(agent.pid(), rustix::process::Signal::HUP).unwrap();
    assert!(hear("RELOADING=1").contains("MONOTONIC_USEC="));
    hear("READY=1");

    rustix::process::kill_process(agent.pid(), rustix::process::Signal::TERM).unwrap();
    hear("STOPPING=1");
}

#[test]
fn the_unit_is_valid() {
    let dir = TestDirectory::new();
    let unit = std::fs::read_to_string(repository_path("configs/ccrt.service")).unwrap();
    dir.write("ccrt.service", unit.replace("/usr/local/bin/runtime", RUNTIME_BINARY));
    let run = FinishedRun::of(&mut dir.command_of("systemd-analyze", &["verify", "--man=no", "./ccrt.service"]));
    assert!(run.code == Some(0) && !run.stderr.contains("ccrt.service"), "{run:?}");
}

#[test]
fn it_opens_what_needs_root_and_then_gives_that_up() {
    let mut database = MockDatabase::down();
    let mut agent = TestAgent::new(json!({
        "main": {"user": "nobody", "interval": "20ms", "state_directory": "own"},
        "collectors": {"rapl": {}},
        "router": {"rename_metrics": {"rapl_average_power": "power"}},
        "sinks": {"db": eager_sink(&database.sink(json!({})))},
    }));

    // Without root, only the refusal to change the user can be tested.
    if !rustix::process::geteuid().is_root() {
        agent.dir.run(RUN_ONCE).expect(2, &["can't become the configured \"user\""]);
        return;
    }

    // Only root may read the energy counter.
    let zone = "sys/class/powercap/intel-rapl:0";
    for (file, content) in
        [("name", "package-0"), ("enabled", "1"), ("energy_uj", "5"), ("max_energy_range_uj", "1000")]
    {
        agent.dir.write(&format!("{zone}/{file}"), content);
    }
    let set_mode =
        |path: &str, mode| std::fs::set_permissions(agent.dir.path(path), PermissionsExt::from_mode(mode)).unwrap();
    set_mode(&format!("{zone}/energy_uj"), 0o400);
    set_mode("", 0o755);

    // What root leaves in the state directory must not keep the user out, nor a link give anything away.
    agent.dir.run(&["check", "--config", "c.json", "--root", "."]).expect(0, &[]);
    std::os::unix::fs::symlink("../proc", agent.dir.path("own/state")).unwrap();

    agent.start();
    assert!(agent.wait_for_lines(1).starts_with("power,"));
    let nobody = agent.dir.path("own").metadata().unwrap();
    assert!(nobody.uid() != 0 && agent.dir.path("proc").metadata().unwrap().uid() == 0);
    assert_eq!(thread_status(&agent, "Uid:"), [vec![nobody.uid().to_string(); 4].join(" ")]);
    assert_eq!(
        (thread_status(&agent, "Groups:"), thread_status(&agent, "CapPrm:")),
        (vec![nobody.gid().to_string()], vec!["0".repeat(16)])
    );

    // What the agent creates from here on belongs to the user.
    wait_until("the spool", || agent.dir.path("own/spool/db").exists());
    assert_eq!(
        ["own/cache", "own/spool/db"].map(|path| agent.dir.path(path).metadata().unwrap().uid()),
        [nobody.uid(); 2]
    );

    database.start();
    agent.wait_for_log("works again");
    assert_eq!(agent.stop(), 0);

    agent
        .configure(&json!({"main": {"user": "no-such-user"}}))
        .dir
        .run(RUN_ONCE)
        .expect(2, &["there is no user no-such-user"]);
}

#[test]
fn it_stays_on_the_chosen_cpus() {
    let allowed = rustix::thread::sched_getaffinity(None).unwrap();
    let cpu = (0..1024).rfind(|&cpu| allowed.is_set(cpu)).unwrap();
    let mut agent =
        TestAgent::new(json!({"main": {"cpus": format!("{cpu},5000-5001")}, "collectors": {"loadavg": {}}})).started();
    assert_eq!(thread_status(&agent, "Cpus_allowed_list:"), [cpu.to_string()]);
    assert!(agent.log().contains("this node doesn't offer [5000, 5001]"));

    agent.configure(&json!({"main": {"cpus": [5000]}})).dir.run(RUN_ONCE).expect(2, &["offers none of them"]);
    agent
        .configure(&json!({"main": {"cpus": "3-1"}}))
        .dir
        .run(RUN_ONCE)
        .expect(2, &["main.cpus: expected hardware threads"]);
}

#[test]
fn aligned_intervals_begin_on_multiples_of_the_wall_clock() {
    let agent = TestAgent::new(json!({
        "main": {"interval": "70ms", "align": true},
        "router": {"interval_timestamp": true},
        "collectors": {"loadavg": {}},
    }));
    assert!(parse(&agent.started().wait_for_lines(15)).iter().all(|message| message.time % 70_000_000 == 0));

    // An aligned agent has no round at its start, which is unlikely to be a multiple of a long interval.
    let mut agent = TestAgent::new(json!({
        "main": {"interval": "87599h", "align": true},
        "collectors": {"loadavg": {}, "memstat": {"period": "20ms"}},
    }))
    .started();
    agent.wait_for_count(Collector, "memstat", "rounds", 3);
    assert_eq!((agent.counts(Collector, "loadavg", ["rounds"]), agent.stop()), ([0], 0));
}

#[test]
fn a_dot_env_file_reaches_commands_unless_anyone_could_have_written_it() {
    let dir = node_directory();
    dir.write("c.json", config_text(&json!({"collectors": {"customcmd": {"commands": ["printenv LINE"]}}})));
    dir.write(".env", "\u{feff}# for the test\r\nexport LINE=\"from_file value=1\"\r\n");
    assert!(dir.run(RUN_ONCE).expect_clean().starts_with("from_file,"));
    assert!(
        FinishedRun::of(dir.command(RUN_ONCE).env("LINE", "from_outside value=1"))
            .expect_clean()
            .starts_with("from_outside,")
    );

    std::fs::set_permissions(dir.path(".env"), PermissionsExt::from_mode(0o666)).unwrap();
    assert_eq!(dir.run(RUN_ONCE).expect(0, &["ignoring .env"]).stdout, "");

    let run = dir.write(".env", b"PW=hunter2\xe4\n").run(RUN_ONCE).expect(2, &["isn't valid UTF-8"]);
    assert!(!run.stderr.contains("hunter2"));
    dir.write(".env", "A=1\nhunter2\n").run(RUN_ONCE).expect(2, &[".env: line 2: expected NAME=VALUE"]);
}

#[test]
fn self_reports_resources_accounts_and_the_health_of_every_part() {
    let options = json!({"read_mem_stats": true, "read_goroutines": true, "read_cgo_calls": true, "read_rusage": true});
    let mut agent = TestAgent::new(json!({
        "main": {"interval": "50ms"},
        "collectors": {"self": options, "ibstat": {}, "schedstat": {}},
        "router": {"drop_metrics": ["n"]},
        "sinks": {"out": {"meta_as_tags": ["unit"]}},
    }));
    agent.start();
    agent.write(numbered(0..7));

    // The latest value of the series that `start` names, which leaves out the host name.
    let latest = |start: &str| {
        let messages: Vec<Message> = parse(&agent.wait_for_lines(1));
        show(&messages)
            .iter()
            .rev()
            .find_map(|line| line.replace("hostname=node01,", "").strip_prefix(start)?.trim().parse::<f64>().ok())
    };
    let wait_for_value = |start: &str, value| wait_until(start, || latest(start) == Some(value));
    wait_for_value("ccrt_router_dropped,type=node", 7.0);
    wait_for_value("ccrt_receiver_received,stype=receiver,stype-id=in,type=node", 7.0);
    wait_for_value("ccrt_guest_dropped,stype=guest,stype-id=rules@router,type=node", 7.0);
    wait_for_value("ccrt_sink_up,stype=sink,stype-id=out,type=node", 1.0);

    let positive = [
        "ccrt_memory_bytes,type=node,unit=bytes",
        "ccrt_cpu_time,type=node,unit=seconds",
        "ccrt_collector_time,stype=collector,stype-id=ibstat,type=node,unit=seconds",
        "ccrt_sink_delivered,stype=sink,stype-id=out,type=node",
        "heap_inuse,type=node,unit=Bytes",
        "num_goroutines,type=node",
        "rusage_minor_pgfaults,type=node",
    ];
    for start in positive {
        wait_until(start, || latest(start).is_some_and(|value| value > 0.0));
    }

    // A collector that can't start is reported once, shows as a metric, and starts when it can.
    let up = "ccrt_collector_up,stype=collector,stype-id=schedstat,type=node";
    wait_for_value(up, 0.0);
    agent.wait_for_count(Collector, "schedstat", "rounds", 3);
    agent.dir.write("proc/schedstat", "version 15\ncpu0 0 0 0 0 0 0 1 2 3\n");
    wait_for_value(up, 1.0);
    assert_eq!(agent.log().matches("collector schedstat:").count(), 2);

    // The manual names every counter of every kind of part.
    let manual = std::fs::read_to_string(repository_path("docs/operation.md")).unwrap();
    for part in agent.client().status().unwrap().parts {
        let row = manual.lines().find(|line| line.starts_with(&format!("| `{}` |", part.kind))).unwrap();
        assert!(part.counts.keys().all(|key| row.contains(&format!("`{key}`"))), "{part:?}");
    }
}

/// The reference is cc-metric-collector, the program that the agent replaces. Only the metrics of its `self` remain.
#[test]
fn without_its_own_counts_self_has_only_the_references_metrics() {
    let dir = node_directory();
    dir.write(
        "c.json",
        config_text(&json!({"collectors": {"self": {"read_goroutines": true, "read_agent_stats": false}}})),
    );
    assert_eq!(
        parse(&dir.run(RUN_ONCE).expect_clean()).iter().map(|message| message.series().name()).collect::<Vec<_>>(),
        ["num_goroutines"]
    );
}

#[test]
fn collectors_says_which_work_and_why_the_others_do_not() {
    let table = node_directory().run(&["collectors", "--root", "."]).expect(0, &[]).stdout;
    let row = |name: &str| table.lines().find_map(|row| row.strip_prefix(name)).unwrap().trim();
    assert_eq!((row("loadavg"), row("self"), table.lines().count()), ("yes", "yes", 30));
    assert!(row("schedstat").starts_with("no") && row("schedstat").contains("proc/schedstat: No such file"), "{table}");
}

#[test]
fn a_likwid_group_becomes_configuration_that_loads() {
    let dir = node_directory();
    dir.write("CLOCK.txt", "SHORT Clock\n\nEVENTSET\nFIXC0 INSTR_RETIRED_ANY\nFIXC1 CPU_CLK_UNHALTED_CORE\n\nMETRICS\nCPI FIXC1/FIXC0\n\nLONG\n-\n");
    let set = dir.run(&["likwid-group", "CLOCK.txt"]).expect_clean();
    assert!(set.contains("FIXC1/FIXC0"), "{set}");

    let text = format!(
        r#"{{"collectors": {{"likwid": {{"liblikwid_path": "none.so", "eventsets": [{set}]}}}}, "sinks": {{"o": {{"type": "stdout"}}}}}}"#
    );
    dir.write("c.json", text)
        .run(&["check", "--config", "c.json", "--root", "."])
        .expect(0, &["collector likwid: ", "none.so"]);
}

#[test]
fn likwid_measures_in_its_helper_while_the_other_collectors_rest() {
    let set = json!({
        "events": {"PMC0": "N10"},
        "metrics": [{"name": "events", "calc": "PMC0", "type": "node", "publish": true}],
    });
    let likwid = json!({"liblikwid_path": "./likwid.so", "lockfile_path": "", "eventsets": [set]});
    let other = json!({"commands": ["sh note.sh"], "period": "10ms"});
    let mut agent = TestAgent::new(
        json!({"main": {"interval": "1h", "duration": "500ms"}, "collectors": {"likwid": likwid, "customcmd": other}}),
    );

    // The mock library and the other collector both log their calls in the file `calls`.
    agent.dir.write("note.sh", "echo other >> calls").write("sys/devices/system/cpu/cpu0/topology/core_id", "0");
    let mock = repository_path("runtime/node/collectors/tests/collectors/mocks/likwid.c");
    let root = format!("-DROOT=\"{}/\"", agent.dir.path("").display());
    FinishedRun::of(
        &mut agent.dir.command_of("cc", &["-shared", "-fPIC", "-o", "likwid.so", &root, mock.to_str().unwrap()]),
    )
    .expect_clean();

    agent.start();
    assert!(agent.wait_for_lines(1).starts_with("events,hostname=node01,type=node value=10 "));
    let calls = wait_for_match("the other to go on", || agent.dir.read("calls"), |calls| calls.ends_with("other\n"));
    assert!(calls.contains("\nstart\nread\nread\nstop\n"), "{calls}");
}
