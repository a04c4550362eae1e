-- Format 1. Times are seconds since 1970. A released migration never changes: add the next.

-- What lists filter and sort by. The rows are short, so that a scan is quick.
CREATE TABLE job (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    job_id INTEGER NOT NULL,
    cluster TEXT NOT NULL,
    sub_cluster TEXT NOT NULL,
    partition TEXT NOT NULL,
    project TEXT NOT NULL,
    user TEXT NOT NULL,
    name TEXT NOT NULL,
    state TEXT NOT NULL,
    shared TEXT NOT NULL,
    array_job_id INTEGER NOT NULL,
    submit_time INTEGER NOT NULL,
    start_time INTEGER NOT NULL,
    duration INTEGER NOT NULL, -- 0 while it runs
    walltime INTEGER NOT NULL,
    num_nodes INTEGER NOT NULL,
    num_hwthreads INTEGER NOT NULL,
    num_acc INTEGER NOT NULL,
    smt INTEGER NOT NULL,
    requested_memory INTEGER NOT NULL,
    monitoring_status INTEGER NOT NULL,
    energy REAL NOT NULL,
    footprint TEXT NOT NULL, -- JSON
    is_retired INTEGER NOT NULL DEFAULT 0 -- 1 once the retention has copied its archive, and 2 once that is removed
) STRICT;
CREATE UNIQUE INDEX job_by_key ON job (job_id, cluster, start_time);
-- Each is in a list's order, and has the columns that are often filtered by as well.
CREATE INDEX job_by_time ON job (start_time, id, state, num_nodes);
CREATE INDEX job_by_cluster ON job (cluster, start_time, id, state, num_nodes);
CREATE INDEX job_by_state ON job (state, start_time, id, cluster, num_nodes);
CREATE INDEX job_by_user ON job (user, start_time, id, state, cluster, num_nodes);
CREATE INDEX job_by_project ON job (project, start_time, id, state, cluster, num_nodes);

-- All JSON. The last column holds scripts, which lists then needn't read.
CREATE TABLE job_detail (
    id INTEGER PRIMARY KEY REFERENCES job ON DELETE CASCADE,
    resources TEXT NOT NULL,
    statistics TEXT NOT NULL,
    energy_footprint TEXT NOT NULL,
    meta_data TEXT NOT NULL
) STRICT;

-- This and job_tag repeat the job's start, so that their indexes are in a list's order too.
CREATE TABLE job_host (
    job INTEGER NOT NULL REFERENCES job ON DELETE CASCADE,
    host TEXT NOT NULL,
    began INTEGER NOT NULL,
    PRIMARY KEY (job, host)
) STRICT, WITHOUT ROWID;
CREATE INDEX job_host_by_host ON job_host (host, began, job);

CREATE TABLE tag (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    type TEXT NOT NULL,
    name TEXT NOT NULL,
    scope TEXT NOT NULL,
    UNIQUE (type, name, scope)
) STRICT;

CREATE TABLE job_tag (
    job INTEGER NOT NULL REFERENCES job ON DELETE CASCADE,
    tag INTEGER NOT NULL REFERENCES tag ON DELETE CASCADE,
    began INTEGER NOT NULL,
    PRIMARY KEY (job, tag)
) STRICT, WITHOUT ROWID;
CREATE INDEX job_tag_by_tag ON job_tag (tag, began, job);

-- Jobs whose archive is missing or out of date.
CREATE TABLE archive_queue (
    job INTEGER PRIMARY KEY REFERENCES job ON DELETE CASCADE,
    due INTEGER NOT NULL,
    needs_data INTEGER NOT NULL, -- otherwise only its tags or metadata have changed
    attempts INTEGER NOT NULL DEFAULT 0,
    samples INTEGER NOT NULL DEFAULT -1, -- how many an earlier attempt has archived
    revision INTEGER NOT NULL DEFAULT 0 -- counts changes to the job, so that none is missed
) STRICT;
CREATE INDEX archive_queue_by_due ON archive_queue (due);

CREATE TABLE user (
    username TEXT PRIMARY KEY,
    password TEXT NOT NULL, -- a bcrypt hash, or empty
    source TEXT NOT NULL,
    name TEXT NOT NULL,
    email TEXT NOT NULL,
    roles TEXT NOT NULL, -- JSON
    projects TEXT NOT NULL -- JSON
) STRICT;

CREATE TABLE session (
    digest BLOB PRIMARY KEY, -- SHA-256 of the cookie
    username TEXT NOT NULL,
    viewer TEXT, -- JSON, for a user whose roles came with the login
    expires INTEGER NOT NULL
) STRICT;

-- Those of the site have an empty username.
CREATE TABLE setting (
    username TEXT NOT NULL,
    key TEXT NOT NULL,
    value TEXT NOT NULL,
    PRIMARY KEY (username, key)
) STRICT;

CREATE TABLE node (
    id INTEGER PRIMARY KEY,
    cluster TEXT NOT NULL,
    hostname TEXT NOT NULL,
    sub_cluster TEXT NOT NULL,
    meta_data TEXT NOT NULL DEFAULT '{}',
    UNIQUE (cluster, hostname)
) STRICT;

CREATE TABLE node_state (
    node INTEGER NOT NULL REFERENCES node ON DELETE CASCADE,
    time INTEGER NOT NULL,
    state TEXT NOT NULL,
    health TEXT NOT NULL,
    health_metrics TEXT NOT NULL, -- JSON, or empty
    jobs_running INTEGER NOT NULL,
    cpus_allocated INTEGER NOT NULL,
    memory_allocated INTEGER NOT NULL,
    gpus_allocated INTEGER NOT NULL,
    PRIMARY KEY (node, time)
) STRICT, WITHOUT ROWID;
